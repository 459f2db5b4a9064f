"""Readers of records that each have their own fields: JSON and logs."""
