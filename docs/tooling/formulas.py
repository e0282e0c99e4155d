"""Turn LaTeX between dollar signs into MathML, which a browser shows with no script."""

import html
import logging
import re

from latex2mathml.converter import convert

#: What pymdownx.arithmatex leaves for a script to typeset.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', flags=re.S)
log = logging.getLogger("mkdocs.hooks.formulas")


def on_page_content(content, page, **_):
    """Typeset a page's formulas."""

    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        # The converter lacks `aligned`, slants a lone upright letter, and takes ~ for a name.
        latex = re.sub(r"\\mathrm(?=\{\w\})", r"\\text", latex.replace("{aligned}", "{align*}"))
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        mathml = mathml.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")
        for command in re.findall(r"\\[A-Za-z]+|&(?!#)", mathml):
            log.warning(
                "A formula in %s has %s, which is not understood", page.file.src_uri, command
            )
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
