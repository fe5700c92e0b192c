"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from docs.site import examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Two pages restore the whole of Indian Pines, as the test of the demo does.
MARKS = {
    "README.md": [pytest.mark.optimised],
    "first-cube.md": [pytest.mark.optimised, pytest.mark.slow],
    "custom-model.md": [pytest.mark.slow],
    "tracking.md": [pytest.mark.slow],
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=MARKS.get(page.name, ()))
        for page in PAGES
        if examples.blocks(page)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples.run(page)


def test_a_command_that_fails_fails_its_page(tmp_path):
    (tmp_path / "page.md").write_text("```bash\njaxtoss score no.npy such.npy\n```\n")
    with pytest.raises(RuntimeError, match="example 1"):
        examples.run(tmp_path / "page.md")


def test_links_resolve():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name} links to {target}#{anchor}"
