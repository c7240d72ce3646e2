"""Finding odd rows: reading a table as it is, scaling it, and scoring rows by their distance from the usual ones."""
