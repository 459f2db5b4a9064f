"""A MkDocs hook that fills commands.md from the commands' own definitions, the source of `--help` too."""

import inspect
import re
from collections.abc import Iterator
from html import escape
from typing import Any

import typer

from stream_mcdc_connectors.cli.main import PROGRAM, build_app

MARKER = "<!-- commands -->"


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Replace the marker, on a page that has it, by a section for each command."""
    if MARKER not in markdown:
        return markdown
    sections = (_section(words, command) for words, command in commands())
    return markdown.replace(MARKER, "\n\n".join(sections))


def commands(words: tuple[str, ...] = (), command: Any = None) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Every command that can be run, with the words that name it."""
    command = command or typer.main.get_command(build_app())
    if not hasattr(command, "commands"):
        yield words, command
    for name, child in getattr(command, "commands", {}).items():
        if not child.hidden:
            yield from commands((*words, name), child)


def _section(words: tuple[str, ...], command: Any) -> str:
    context = command.make_context(" ".join(words), [], resilient_parsing=True)
    usage = " ".join([PROGRAM, *words, *command.collect_usage_pieces(context)])
    records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
    rows = [f"| <code>{_cell(flag)}</code> | {_cell(_plain_default(text))} |" for flag, text in records]
    table = ["\n".join(["| Argument or flag | Meaning |", "|---|---|", *rows])] if rows else []
    paragraphs = map(_paragraph, inspect.cleandoc(command.help or "").split("\n\n"))
    return "\n\n".join([f"## {' '.join(words)}", f"```text\n{usage}\n```", *paragraphs, *table])


def _plain_default(text: str) -> str:
    """The help puts a default that is given in words in two kinds of brackets."""
    return re.sub(r"default: \((.*)\)(?=[;\]])", r"default: \1", text)


def _paragraph(text: str) -> str:
    """In help text, a paragraph that begins with a backspace keeps its lines."""
    return f"```text{text[1:]}\n```" if text.startswith("\b") else _cell(text)


def _cell(text: str) -> str:
    """Help text on one line, in which only backticks are markup."""
    pieces = re.split(r"(`[^`]*`)", " ".join(text.split()))
    pieces[::2] = [re.sub(r"[|*_\[\]\\]", lambda m: f"&#{ord(m[0])};", escape(each)) for each in pieces[::2]]
    return "".join(pieces)
