"""Training from an ml-collections config."""
