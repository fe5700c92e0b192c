"""The site's hooks. `make docs` builds the real one, and fails on any warning."""

from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import griffe
import markdown
import pytest

from docs.site import docstrings, formulas, members, offline
from jaxtoss.baselines import tnn

PAGE = SimpleNamespace(file=SimpleNamespace(src_uri="page.md"))


def test_aligned_equations_become_rows():
    latex = r"\begin{aligned} a &< b \\ c &= \lVert x\rVert_1 \end{aligned}"
    rows = ElementTree.fromstring(formulas.to_mathml(latex, block=True)).findall(".//{*}mtr")
    cells = [["".join(cell.itertext()) for cell in row] for row in rows]
    assert cells == [["a", "<b"], ["c", "=‖x‖1"]]


@pytest.mark.parametrize(
    "content",
    [
        r'<span class="arithmatex">\nosuch x</span>',
        '<span class="arithmatex">x_</span>',
        '<div class="arithmatex">a &amp;= b</div>',
        "<p>so that\n$$x = 1$$</p>",
    ],
)
def test_a_formula_that_would_not_be_drawn_is_reported(content, caplog):
    formulas.on_page_content(content, PAGE)
    assert "page.md" in caplog.text


def test_a_docstring_keeps_its_formula_brackets_and_example():
    docstring = "It is a[k](p), or `a[k]`:\n\n    ‖R‖_{L,Sp} < 1\n\n>>> f([1])\n2"
    page = markdown.markdown(docstrings.to_markdown(docstring), extensions=["fenced_code"])
    assert "It is a[k](p), or <code>a[k]</code>" in page
    assert '<div class="formula plain">‖R‖<sub>L,Sp</sub> &lt; 1</div>' in page
    assert '<code class="language-pycon">&gt;&gt;&gt; f([1])\n2' in page


def test_arguments_that_share_an_entry_get_one_each():
    written = docstrings.to_markdown("Args:\n    a, b: Two\n        lines.\n    c: x, y: z")
    assert (
        written == "Args:\n    a: Two\n        lines.\n    b: Two\n        lines.\n    c: x, y: z"
    )


def test_a_member_shows_its_default_and_not_the_line_that_made_it():
    source = """
        import equinox as eqx
        class Prior:
            size: int = eqx.field(default=4, static=True)
            shape: tuple = eqx.field(static=True)
            edge: float = 0.5
            def __init__(self, x):
                self.area = x * x
    """
    extensions = griffe.load_extensions(members.AsCalled())
    with griffe.temporary_visited_package(
        "made", {"__init__.py": source}, extensions=extensions
    ) as package:
        shown = {name: part.value for name, part in package["Prior"].attributes.items()}
    assert shown == {"size": "4", "shape": None, "edge": "0.5", "area": None}


def test_a_baselines_solve_shows_its_arguments():
    path, extensions = Path(tnn.__file__), griffe.load_extensions(members.AsCalled())
    module = griffe.visit(tnn.__name__, path, path.read_text("utf-8"), extensions=extensions)
    assert module["solve"].signature() == (
        "solve(cube, weights=None, *, options=None, driver=admm.solve) -> Restoration"
    )


@pytest.mark.parametrize(
    ("tag", "reported"),
    [
        ('<script src="https://example.org/a.js">', True),
        ('<link rel="stylesheet" href="//example.org/a.css">', True),
        ('<a href="https://example.org">', False),
        ('<img src="a.png">', False),
    ],
)
def test_loading_from_the_network_is_reported(tag, reported, caplog):
    offline.on_post_page(tag, PAGE)
    assert bool(caplog.text) == reported
