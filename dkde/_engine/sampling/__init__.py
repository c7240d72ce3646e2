"""The estimator that every index serves: ranks, searches and batches of them."""
