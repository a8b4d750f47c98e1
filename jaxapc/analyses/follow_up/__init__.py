"""Times of exit and risk sets, for the analyses that follow births through time."""
