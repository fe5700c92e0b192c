"""A MkDocs hook: LaTeX becomes MathML, which browsers draw with no script and no download."""

import html
import logging
import re

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

_log = logging.getLogger("mkdocs.hooks.formulas")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">(.*?)</\1>', re.DOTALL)


def on_page_content(content: str, page: Page, **_: object) -> str:
    def replace(found: re.Match[str]) -> str:
        try:
            return to_mathml(html.unescape(found[2]), block=found[1] == "div")
        except ValueError as error:
            _log.warning("%s: %s", page.file.src_uri, error)
            return found[0]

    converted = _FORMULA.sub(replace, content)
    if "$$" in re.sub(r"<code.*?</code>", "", converted, flags=re.DOTALL):
        _log.warning("%s: a $$ formula needs a blank line before and after it", page.file.src_uri)
    return converted


def to_mathml(latex: str, block: bool) -> str:
    """The formula, or a ValueError where the converter would pass LaTeX through as text."""
    # The converter knows `aligned` only by the name of its twin, and sets no limits under min.
    known = latex.replace("{aligned}", "{align*}")
    if block:
        known = re.sub(r"(\\min|\\max|\\operatorname\*\{[^}]*\})_", r"\1\\limits_", known)
    try:
        mathml = convert(known, display="block" if block else "inline")
    except Exception as error:  # Its errors have no common base.
        raise ValueError(f"cannot read the formula {latex!r}: {type(error).__name__}") from error
    if unknown := re.search(r">(\\\w+|&)<", mathml):
        raise ValueError(f"cannot draw {unknown[1]} in the formula {latex!r}")
    # A norm's left bar would grow with the whole line, and its right bar with the subscript only.
    mathml = re.sub(r"<mo>(?=&#x02016;|&#x0007C;)", '<mo stretchy="false">', mathml)
    # A function's name sits close to its bracket.
    mathml = re.sub(r"<mo>(?=[A-Za-z]+</mo><mo[^>]*>&#x00028;)", '<mo rspace="0">', mathml)
    return f'<div class="formula">{mathml}</div>' if block else mathml
