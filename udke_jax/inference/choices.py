"""The values that options may take. It imports nothing, so that `udke --help` can list them at once."""

PASSES = (1, 2, 4, 8)
ALIGNMENTS = ("center", "corner")
METADATA = ("safe", "all", "none")
PRECISIONS = ("auto", "float32")
LARGEST_SCALE = 8
