"""Simulated birth records with known effects."""
