"""What a stream model says of records and of its clusters. Nothing here changes it."""
