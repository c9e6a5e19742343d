"""A hook of MkDocs. It makes a page of each notebook, with its stored outputs, and sends links there."""

import pathlib
import re

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

NOTEBOOKS = pathlib.Path(__file__).parent.parent / "notebooks"
FORMULA = re.compile(r"(\$\$?)([^$]+)\1")


def on_files(files, config):
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        for cell in notebook.cells:
            if cell.cell_type == "markdown":
                # Browsers draw MathML themselves, so the site loads no script from elsewhere.
                cell.source = FORMULA.sub(lambda found: convert(found[2]), cell.source)
        text, resources = MarkdownExporter().from_notebook_node(notebook, {"output_files_dir": f"{path.stem}_files"})
        for name, content in {f"{path.stem}.md": text, **resources["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    """The links are written for the repository, where the notebooks lie beside the docs."""
    markdown = markdown.replace("](../docs/", "](../")
    return re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb\)", r"](notebooks/\1.md)", markdown)
