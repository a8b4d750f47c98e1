"""Numbers and tables as text, and the templates of pages."""
