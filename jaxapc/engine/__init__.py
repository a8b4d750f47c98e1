"""From a source to cells, or to blocks of records."""
