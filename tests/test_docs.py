"""The manual's Python examples run, and its links lead somewhere."""

import io
import re
import sys
from collections import defaultdict
from pathlib import Path

import pytest

from docs.hooks.commands import on_page_markdown

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# An example marked `<!-- needs: ... -->` is run by the tests that have what it needs.
EXAMPLE = re.compile(r"(<!-- needs: [^>]*-->\s*)?```python\n(.*?)```", re.DOTALL)


def examples(page):
    return [code for needs, code in EXAMPLE.findall(page.read_text(encoding="utf-8")) if not needs]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", on_page_markdown(page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(examples(page))
    printed = defaultdict(list)

    def note(*values, **options):
        print(*values, **{**options, "file": (text := io.StringIO())})
        printed[sys._getframe(1).f_lineno].append(text.getvalue().removesuffix("\n"))

    exec(compile(code, str(page), "exec"), {"__name__": "__main__", "print": note})
    for number, line in enumerate(code.splitlines(), 1):
        if shown := re.search(r"print\(.*\)  # prints (.*)", line):
            assert printed[number] == [shown[1]], line


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("docs/*/*.md"))], ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
