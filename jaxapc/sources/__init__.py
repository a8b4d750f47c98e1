"""Files and frames in, Arrow batches out. Nothing here knows of models."""
