"""Plain rates with their limits: by group, against a reference, and standardised."""
