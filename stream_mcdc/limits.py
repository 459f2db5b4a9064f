"""The limits on input and on the size of a model. The manual lists them under "Model files and limits"."""

# Input past these is refused.
MAX_FEATURES = 10_000  # fields of a record, or columns of a table
MAX_NAME_CHARS = 10_000  # of a field's name
MAX_TEXT_CHARS = 10_000_000  # of one value
MAX_LIST_ITEMS = 1_000_000  # of one value
MAX_RECORD_CHARS = 2**24  # of a record in a file
MAX_DEPTH = 32  # of nested dicts and lists
MAX_COMBINATIONS = 4096  # of the values in the columns of `keep_apart`

# A value past this size is shortened: a text to its two ends and a digest, a list to a sample of its items.
MAX_KEPT_SIZE = 10_000  # characters, summed over the items of a list

# Past these, the rarest values count as missing.
MAX_VALUES = 4096  # of one feature
MAX_ITEMS = 50_000  # of one set or text
MAX_CODES = 200_000  # of all the features of a stream
