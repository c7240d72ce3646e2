"""Queries and changes from inside a user's compiled code."""
