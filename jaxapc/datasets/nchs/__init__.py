"""Convert NCHS files, and NBER's versions of them, to the harmonised birth record."""
