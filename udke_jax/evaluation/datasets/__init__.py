"""Finding, checking and storing test sets."""
