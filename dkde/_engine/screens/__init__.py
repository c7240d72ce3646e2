"""Screens: cheap ways to show that a sum reaches a goal, without working the sum out."""
