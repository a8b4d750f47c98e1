"""The birth-record schema."""
