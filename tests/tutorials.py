"""Runs the Python tutorials in a Jupyter kernel. `python -m tests.tutorials` rewrites what they show.

In a page, a `text` block right after a `python` block is what that code prints, and a picture after either
is what it draws. The notebook is made from the page, so edit only the page.
"""

import base64
import re
import shutil
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "docs" / "tutorials"
PAGES = [FOLDER / "table.md", FOLDER / "stream.md", FOLDER / "logs.md"]
NOTEBOOK = FOLDER / "table.ipynb"
STEP = re.compile(
    r"```python\n(?P<code>.*?)\n```\n"
    r"(?:\n```text\n(?P<printed>.*?)```\n)?"
    r"(?P<link>\n!\[[^\]]*\]\((?P<picture>[^)]*)\)\n)?",
    re.DOTALL,
)


def steps(page):
    return list(STEP.finditer(page.read_text(encoding="utf-8")))


def as_notebook(page):
    """The page's text and code, not yet run."""
    text, cells, start = page.read_text(encoding="utf-8"), [], 0
    for step in STEP.finditer(text):
        cells += [("markdown", text[start : step.start()].strip()), ("code", step["code"])]
        start = step.end()
    cells.append(("markdown", text[start:].strip()))
    new = {"markdown": nbformat.v4.new_markdown_cell, "code": nbformat.v4.new_code_cell}
    return nbformat.v4.new_notebook(
        cells=[new[kind](source, id=f"cell-{i}") for i, (kind, source) in enumerate(cells) if source],
        metadata={"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}},
    )


def run(notebook):
    """In a folder of its own, beside the tutorials' data."""
    with tempfile.TemporaryDirectory() as folder:
        for table in FOLDER.glob("*.csv"):
            shutil.copy(table, folder)
        client = NotebookClient(notebook, record_timing=False, coalesce_streams=True, startup_timeout=300)
        client.execute(cwd=folder)
    notebook.metadata.pop("language_info", None)
    return notebook


def results(notebook):
    """For each cell of code: all the text that it shows, warnings too, and its pictures."""
    found = []
    for cell in notebook.cells:
        if cell.cell_type == "code":
            text, pictures = "", []
            for output in cell.outputs:
                if "image/png" in output.get("data", {}):
                    pictures.append(base64.b64decode(output.data["image/png"]))
                else:
                    text += output.text if "text" in output else output.data["text/plain"] + "\n"
            found.append(("".join(line.rstrip() + "\n" for line in text.splitlines()), pictures))
    return found


def refresh(page):
    notebook = run(as_notebook(page))
    outputs = iter(results(notebook))

    def rewritten(step):
        printed, pictures = next(outputs)
        if step["picture"]:
            (FOLDER / step["picture"]).write_bytes(pictures[0])
        shown = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{step['code']}\n```\n{shown}{step['link'] or ''}"

    page.write_text(STEP.sub(rewritten, page.read_text(encoding="utf-8")), encoding="utf-8")
    if page.stem == NOTEBOOK.stem:
        nbformat.write(notebook, NOTEBOOK)


if __name__ == "__main__":
    for each in PAGES:
        refresh(each)
