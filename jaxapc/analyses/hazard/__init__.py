"""Life tables, hazard splines and mortality selection."""
