"""Fail the build unless the API reference shows the public API: all of it, and no more."""

import inspect
import logging
import re

import hpfr_pm as hp

#: The classes whose members users call. The others are only constructed, or subclassed.
HELD = ("HPFR", "Fit", "Posterior")
OVERRIDDEN = ("Kernel.expression", "ScaleMixture.log_density")
#: Classes that are not exported, but that public functions return.
RETURNED = (
    "selection.stepwise.Selection",
    "selection.knots.KnotSelection",
    "selection.cross_validation.CrossValidation",
    "selection.ratio.LikelihoodRatioTest",
)
#: The dash before a description that is not there.
EMPTY = re.compile(r'–\s*<div class="doc-md-description">\s*</div>')
log = logging.getLogger("mkdocs.hooks.reference")


def on_page_content(content, page, **_):
    """Compare the reference's headings with the imported package."""
    if page.file.src_uri != "api.md":
        return content
    public = {*hp.__all__, *OVERRIDDEN, *RETURNED}
    for name in hp.__all__:
        value = getattr(hp, name)
        members = value.__all__ if inspect.ismodule(value) else dir(value) if name in HELD else ()
        public |= {f"{name}.{member}" for member in members if not member.startswith("_")}
    shown = set(re.findall(r'<h\d id="hpfr_pm\.([\w.]+)"', content))
    for name in sorted(public - shown):
        log.warning("docs/api.md lacks %s. List it there, and give it a docstring.", name)
    for name in sorted(shown - public):
        log.warning("docs/api.md shows %s, which is not public.", name)
    return EMPTY.sub("", content)
