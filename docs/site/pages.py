"""A MkDocs hook: the README is the front page, and its table of the manual is the navigation.

Links are written for the repository. A file outside docs/ that a page links to joins the site.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[2]
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[#)])")
_ROW = re.compile(r"^\| \[([^]]+)\]\(docs/([^)#]+)\) \|", re.MULTILINE)


def on_config(config: MkDocsConfig) -> None:
    table = (ROOT / "README.md").read_text("utf-8").partition("\n## Manual\n")[2]
    config.nav = [{"Overview": "index.md"}, *({title: page} for title, page in _ROW.findall(table))]


def on_files(files: Files, config: MkDocsConfig) -> None:
    sources = ["README.md", *(f"docs/{page.src_uri}" for page in files.documentation_pages())]
    for source in sources:  # It grows by the files that they link to.
        content: str | bytes = (ROOT / source).read_bytes()
        if source.endswith(".md"):
            content, linked = _relinked(source)
            sources += sorted({name for name in linked if _is_outside(name)} - set(sources))
        if earlier := files.get_file_from_path(_place(source)):
            files.remove(earlier)
        listed = InclusionLevel.NOT_IN_NAV if _is_outside(source) else InclusionLevel.INCLUDED
        files.append(File.generated(config, _place(source), content=content, inclusion=listed))


def _relinked(source: str) -> tuple[str, list[str]]:
    """A page with links that hold in the site, and the repository's files that they lead to."""
    linked = []

    def relink(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        if not (ROOT / target).is_file():
            return link[0]  # MkDocs reports it.
        linked.append(target)
        return posixpath.relpath(_place(target), posixpath.dirname(_place(source)) or ".")

    return _LINK.sub(relink, (ROOT / source).read_text("utf-8")), linked


def _is_outside(source: str) -> bool:
    return source != "README.md" and not source.startswith("docs/")


def _place(source: str) -> str:
    """Where a file of the repository stands in the site."""
    return "index.md" if source == "README.md" else source.removeprefix("docs/")
