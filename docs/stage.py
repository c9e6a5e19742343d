"""Gather the site's pages in build/pages: those of the manual, and one for each notebook with its stored outputs.

python docs/stage.py && zensical serve
"""

import pathlib
import re
import shutil

import nbformat
from latex2mathml.converter import convert
from nbconvert import MarkdownExporter

ROOT = pathlib.Path(__file__).parent.parent
PAGES = ROOT / "build" / "pages"
FORMULA = re.compile(r"(\$\$?)([^$]+)\1")


def stage_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            # Browsers draw MathML themselves, so the site loads no script from elsewhere.
            cell.source = FORMULA.sub(lambda found: convert(found[2]), cell.source)
    text, resources = MarkdownExporter().from_notebook_node(notebook, {"output_files_dir": f"{path.stem}_files"})
    for name, content in {f"{path.stem}.md": text.encode(), **resources["outputs"]}.items():
        target = PAGES / "notebooks" / name
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content)


def with_site_links(markdown):
    """The links are written for the repository, where the notebooks lie beside the docs."""
    markdown = markdown.replace("](../docs/", "](../")
    return re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb\)", r"](notebooks/\1.md)", markdown)


def main():
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py"))
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        stage_notebook(path)
    for page in PAGES.rglob("*.md"):
        page.write_text(with_site_links(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
