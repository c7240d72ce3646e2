"""The estimate behind `AdaptiveKDE`: a blend of ordinary densities, each shaped to one group of the points."""
