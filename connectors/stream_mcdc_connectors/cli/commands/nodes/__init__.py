"""`stream-mcdc nodes`."""

import typer

from stream_mcdc_connectors.cli import options
from stream_mcdc_connectors.cli.commands.nodes import follow, inventory


def register(app: typer.Typer) -> None:
    nodes = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    for command in (inventory.group, follow.follow, inventory.select, inventory.check, inventory.labels):
        nodes.command()(options.grouped(command))
    app.add_typer(
        nodes, name="nodes", help="Group compute nodes, check and follow them, and pick uniform sets."
    )
