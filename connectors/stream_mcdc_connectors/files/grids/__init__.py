"""Readers of rows and columns of text: delimited files and workbooks."""
