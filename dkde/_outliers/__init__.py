"""Finding outliers: rows that lie far from the other rows of a table.

Start at `detector`. It reads rows through `table` and `cells`, scores them with `scorer`, and flags them by
`thresholds`. The scorer turns rows into points with `coordinates`, fills their gaps with `donors`, and measures them at
two scales with `distances`, which uses `relations`. `released` scores as release 0.3 did, for its pickles.
"""
