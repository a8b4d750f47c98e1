"""Studies: many analyses from one file and one pass. papers/ holds the five that ship."""
