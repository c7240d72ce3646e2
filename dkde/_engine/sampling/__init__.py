"""The estimator that every index serves: ranks, searches and batches of them.

docs/method.md defines the estimator and proves its bounds, and these are the details that it leaves out.

The threshold of the first pass affects only speed. When all distances are alike, a few hundred stored points give any
query's density to about a tenth. Where a trial on stored points confirms that, a batch of 128 or more starts each query
from such a guess, and nearly all then need one pass.

A search's list can fill, because a pass may start far too low. Forgetting the points that are no longer sampled usually
frees half of it. It frees little when many rows are equal, and then their entries are merged. An exact search adds a
full list to a running sum. The tests shrink every buffer to a few entries, and compare the answers with a brute-force
sum over the same ranks.

`RobustKDE`'s fresh ranks have 24 bits of noise a step, and are rounded to float32. Rows are summed in float32 only if
they are stored so and `eps` is at least 0.01.

For sums with values, each column is first moved until its range includes 0. So the rounding of the sums is a share of
its range, however large the values' offset is. Only the result's own last digit is beyond that. A term under 1e-26 of
the largest may be dropped, whatever its value. A squared distance t² is itself rounded by about 1e-16·t², and so are
the log terms. The bounds hold while that is small beside ε: out to a million bandwidths from the points at the default
`eps`, and a few hundred at `eps=0`. Farther out, an average is still a weighted mean of the values, and nearly all its
weight is on the points that are nearest to within that rounding. `kernel_sum` underflows to 0 when the plain sum does,
which for the Gaussian kernel is about 38 bandwidths from the nearest point.
"""
