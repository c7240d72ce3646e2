"""Screens: cheap ways to show that a sum reaches a goal, without working the sum out.

docs/method.md proves them. Counted work decides which are tried, and for how long. The lattice is as fast as a screen,
and has none. Nor has a small job, or a single query whose density costs less than setting a screen up.

The index proposes up to 256 distinct points that are likely to be near, 16 at a time, and their terms are added in
float64. No chance is involved. Where there is no index and nothing may be sampled, a scan of one point in 63, and then
of one in 7, does the same.

In the sample test, draws are capped at 4e⁶⁰ times the goal, and lowered by 0.01% to cover the rounding of the bets.
Their distances come from float32 dot products, and are lengthened by a bound on the rounding; no kernel rises with
distance.
"""
