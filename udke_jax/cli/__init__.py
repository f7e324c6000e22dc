"""The `udke` command. Modules here import the heavy libraries only once a command runs."""
