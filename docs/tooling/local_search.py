"""Let the search work on a page opened as a file, with no network.

A browser starts no worker from a file's address, and the theme's remedy is a script from the web.
It does start one from text in memory, so the worker's text is shipped inside an ordinary script.
"""

import json
from pathlib import Path

from mkdocs.plugins import event_priority

SCRIPT = "search/local_worker.js"
TEMPLATE = """\
if (location.protocol === "file:") {
  const address = URL.createObjectURL(new Blob([%s], { type: "text/javascript" }));
  window.Worker = class extends Worker { constructor() { super(address); } };
}
"""


@event_priority(-100)  # after the offline plugin has asked for its own
def on_config(config):
    """Load our script before the theme's."""
    config.extra["polyfills"] = [SCRIPT]


def on_post_build(config):
    """Write that script."""
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.js")
    text = json.dumps(worker.read_text(encoding="utf-8"))
    (site / SCRIPT).write_text(TEMPLATE % text, encoding="utf-8")
