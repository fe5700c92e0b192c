"""A MkDocs hook: the site is read from a folder, and loads nothing from elsewhere."""

import json
import logging
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_log = logging.getLogger("mkdocs.hooks.offline")
# Unless a script has this name, the theme loads one for the same purpose from a CDN.
_SHIM = "site/iframe-worker.js"
# A page at file:// may not start the search's worker from a file, but may from a string.
_START_FROM_TEXT = """if (location.protocol === "file:") {
  const source = URL.createObjectURL(new Blob([%s], { type: "text/javascript" }));
  window.Worker = class extends Worker { constructor() { super(source); } };
}
"""
_REMOTE = re.compile(r'<(?:link\b[^>]*\bhref|\w+\b[^>]*\bsrc)="((?:https?:)?//[^"]*)"')


@event_priority(50)
def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [_SHIM]


def on_files(files: Files, config: MkDocsConfig) -> None:
    (worker,) = Path(config.theme.dirs[0]).glob("assets/javascripts/workers/search.*.js")
    script = _START_FROM_TEXT % json.dumps(worker.read_text("utf-8"))
    files.append(File.generated(config, _SHIM, content=script))


def on_post_page(output: str, page: Page, **_: object) -> None:
    for address in _REMOTE.findall(output):
        _log.warning("%s loads %s from the network", page.file.src_uri, address)
