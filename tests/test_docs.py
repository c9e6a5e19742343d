"""The manual's examples run, and its tables are complete."""

import pathlib
import re

import pytest

import jfddfd

pytestmark = pytest.mark.slow

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, request):
    """A page's examples build on each other, and assert their own results."""
    if page.name == "README.md":
        request.getfixturevalue("optimized")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in EXAMPLE.findall(page.read_text()):
        exec(compile(example, page.name, "exec"), namespace)


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_every_public_name_and_status_is_listed():
    api, statuses = ((ROOT / "docs" / name).read_text() for name in ("api.md", "status.md"))
    names = (
        jfddfd.__all__ + jfddfd.problems.__all__ + jfddfd.paper.__all__ + jfddfd.plot.__all__ + jfddfd.states.__all__
    )
    assert [name for name in names if not re.search(rf"`(jfddfd\.)?{name}\b", api)] == []
    assert [status for status in jfddfd.Status if f"| `{status.name}` | {status.value} |" not in statuses] == []
