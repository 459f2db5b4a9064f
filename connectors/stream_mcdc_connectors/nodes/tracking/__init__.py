"""A fleet's state: its nodes and groups, how reports change them, and its file."""
