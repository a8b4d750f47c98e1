"""Jobs and strata, and then one folder for each command."""
