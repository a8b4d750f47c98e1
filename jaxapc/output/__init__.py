"""Results, and their way to terminals, files and figures."""
