"""The asv suite, and the data sets that it shares with the comparison."""
