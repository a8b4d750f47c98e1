"""Regression on cells: one likelihood kernel and one solver for the APC models and the decompositions."""
