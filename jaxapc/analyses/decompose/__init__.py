"""Oaxaca-Blinder decompositions of a difference in rates."""
