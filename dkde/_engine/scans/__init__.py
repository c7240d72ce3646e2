"""Summing over every point."""
