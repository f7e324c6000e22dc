"""The photo tool: from a user's array or file, in any units, to its enlargement."""
