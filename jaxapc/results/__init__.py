"""Results, findings, tables for people, figures, reports and saving."""
