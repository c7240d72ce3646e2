"""Finding outliers: rows that lie far from the other rows of a table.

Start at `detector`, and then `scorer`. docs/architecture.md follows one score through the other files.
"""
