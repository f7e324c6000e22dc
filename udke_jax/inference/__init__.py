"""From one picture of any size to its enlargement."""
