"""A density with no lock, and how its method and bandwidth are chosen."""
