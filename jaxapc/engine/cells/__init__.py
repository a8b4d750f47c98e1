"""Cells: counts per distinct combination of variables. They merge, save and load."""
