"""The harmonised birth record, and the NCHS layouts and code lists behind it. The facts are in the TOML files."""
