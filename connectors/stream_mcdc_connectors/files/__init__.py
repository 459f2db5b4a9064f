"""The one reader and writer of tables, for every command."""

from stream_mcdc_connectors.files.table import open_table
from stream_mcdc_connectors.files.writing.writers import open_writer

__all__ = ["open_table", "open_writer"]
