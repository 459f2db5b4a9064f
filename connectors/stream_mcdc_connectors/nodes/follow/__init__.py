"""Long runs over a file, a pipe or a topic, and what the commands print."""
