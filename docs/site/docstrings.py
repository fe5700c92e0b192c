"""A Griffe extension: docstrings are written for `help()`, and this turns them into Markdown."""

import html
import re
import textwrap
from typing import Any

import griffe

_SHARED_ENTRY = re.compile(r"^    (\w+(?:, \w+)+):(.*(?:\n {8}.*)*)", re.MULTILINE)


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = to_markdown(obj.docstring.value)


def to_markdown(docstring: str) -> str:
    """Doctests become code, and a paragraph that is indented as a whole becomes a formula."""
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        if paragraph.startswith(">>>"):
            paragraphs.append(f"```pycon\n{paragraph}\n```")
        elif paragraph.startswith("    "):
            formula = _subscripts(html.escape(textwrap.dedent(paragraph)))
            paragraphs.append(f'<div class="formula plain">{formula}</div>')
        elif paragraph.startswith("Args:"):
            paragraphs.append(_SHARED_ENTRY.sub(_entry_for_each, _prose(paragraph)))
        else:
            paragraphs.append(_prose(paragraph))
    return "\n\n".join(paragraphs)


def _entry_for_each(entry: re.Match[str]) -> str:
    """Griffe takes one name for each entry, where a docstring may describe several at once."""
    return "\n".join(f"    {name}:{entry[2]}" for name in entry[1].split(", "))


def _prose(text: str) -> str:
    """Outside code, `a[i](x)` is no link and `a[i][j]` no reference."""
    pieces = re.split(r"(`[^`]*`)", text)
    pieces[::2] = [_subscripts(piece).replace("[", r"\[") for piece in pieces[::2]]
    return "".join(pieces)


def _subscripts(text: str) -> str:
    """`_{L,Sp}` and `^(−½)`, for which Unicode has no letters."""
    text = re.sub(r"_\{([^}]*)\}", r"<sub>\1</sub>", text)
    return re.sub(r"\^[({]([^)}]*)[)}]", r"<sup>\1</sup>", text)
