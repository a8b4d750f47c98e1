"""Delimited and aligned text, and the exports of WONDER and NCI."""
