"""Figures straight from a table: densities of groups on one Axes, and corner plots."""
