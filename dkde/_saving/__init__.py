"""Files and pickles: the container, and a reader for each format version."""
