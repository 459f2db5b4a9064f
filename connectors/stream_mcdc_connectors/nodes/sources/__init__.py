"""Readers that turn the output of schedulers and exporters, and tables, into reports."""
