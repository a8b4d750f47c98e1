"""Write tables and batches to files."""
