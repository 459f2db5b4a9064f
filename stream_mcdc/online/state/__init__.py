"""What a stream model has learned, and the operations that change it."""
