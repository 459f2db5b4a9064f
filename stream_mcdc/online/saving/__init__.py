"""A stream model as plain data, and back from every format that a release has written."""
