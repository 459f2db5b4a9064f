"""The manual builds as a site, with every public name, and its pages load nothing from other hosts."""

import html
import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs.hooks.commands import commands

ROOT = Path(__file__).parents[1]
PACKAGES = ["stream_mcdc", "stream_mcdc.plots"]
PACKAGES += [f"stream_mcdc_connectors.{part}" for part in ("files", "report", "dask", "kafka", "nodes")]
FETCHED = re.compile(r"""(?:<link [^>]*href=|\bsrc=|url\(|@import )["']?((?:https?:)?//[^"' )]+)""")

pytestmark = pytest.mark.xdist_group("site")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr
    return folder


def test_every_public_name_can_be_searched_for(site):
    entries = json.loads((site / "search" / "search_index.json").read_text(encoding="utf-8"))["docs"]
    public = {f"reference.html#{p}.{name}" for p in PACKAGES for name in importlib.import_module(p).__all__}
    assert public - {entry["location"] for entry in entries} == set()


def test_no_page_or_style_loads_from_another_host(site):
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert len(files) > len(list(ROOT.glob("docs/**/*.md")))
    assert [url for file in files for url in FETCHED.findall(file.read_text(encoding="utf-8"))] == []


def test_every_command_is_listed_with_all_its_flags(site):
    page = html.unescape((site / "commands.html").read_text(encoding="utf-8"))
    sections = dict(re.findall(r'<h2 id="([^"]*)">(.*?)(?=<h2|\Z)', page, re.DOTALL))
    assert {"fit", "kafka-run", "nodes-select"} <= sections.keys()
    for words, command in commands():
        listed = set(
            re.findall(r"--[\w-]+", " ".join(re.findall(r"<td><code>.*", sections["-".join(words)])))
        )
        flags = {flag for each in command.params if not each.hidden for flag in each.opts}
        assert {flag for flag in flags if flag.startswith("--")} <= listed, words
