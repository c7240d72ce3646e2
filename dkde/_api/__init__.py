"""What the public classes add to a density: checks, the lock, progress bars, handles and summaries."""
