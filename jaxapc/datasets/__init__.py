"""The commands that make or describe files: convert, inspect and simulate."""
