"""Which nodes belong together, and what their group is called. Nothing here keeps state."""
