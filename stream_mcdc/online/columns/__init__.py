"""What a stream's fields are, as it shows them bit by bit. The rules are those of `encoding/`."""
