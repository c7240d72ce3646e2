"""Kernel regression: local fits from the means of a density, and the choice of their widths."""
