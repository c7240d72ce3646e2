"""A density with no lock, and how its method and bandwidth are chosen.

docs/architecture.md follows one query and one update through this package. Four small objects each own a side job.

- `DeferredContents`: Puts off storing the points until they are queried or changed, since a grid does not need that.
- `Decay`: Scales the weights of new points, so that `decay` takes constant time.
- `Recentring`: Keeps an exact copy for far queries that a matrix bandwidth would round too much.
- `Memo`: Keeps what summaries have worked out, until the points change.

Values and gradients
--------------------
Values and gradients are both *means*: averages in which each point counts by its term. A request asks for them by
`values` or `wants_gradients`, and takes the way of any query. They come back in `Answers.means`, beside the log sums.
`_core/values.py` puts the user's values in slot order first, and multiplies by the plain sum afterwards for
`kernel_sum`.

- The scan (`_methods/mean_scanner.py`) multiplies each tile of terms by the values. A few queries, and very far ones,
  go one at a time.
- Each search of an index hands its list to that same one-at-a-time code: its final sample, or every list that an exact
  search fills.
- The lattice spreads the values over a new lattice with a layer for each column. Gradients come from the usual one.
- Under `sample`, the scan takes means over the points that were drawn.

**The gradient** of the log sum is an average too, where a point's value is the gradient of its own log term. For the
Gaussian kernel that is its offset from the query, so a scan takes the coordinates as values. These values have no fixed
range, so no bound is claimed, and the sample is the density's. At the edge of a compact kernel they grow without limit,
and a sample would say little about them. So compact and callable kernels use an exact search of `cells`, or a scan if
that is cheaper. If the kernel has an edge, that search keeps every point in reach. If it fades away, the search leaves
out terms that together are under 1e-12 of the sum. A callable's gradient is that of its table, which is within about
1e-8 per bandwidth of its own, except within 1e-9 of an edge.

Thresholds
----------
1. `_core/thresholds.py` turns each level into a *goal* for the sum, and asks `Density.surely_reached` which queries
   need no sum.
2. The planner hands that to `_methods/screening.py`, which runs the *screens* that are likely to pay. Their routines
   are in `_engine/screens/`. An index proposes near points for one of them, in its own `nearby.py`.
3. The other queries take the way of any query, with their goals in the request. An index then makes a single pass, and
   stops it when the goal is reached. Under folds the goals are dropped, since they are those of the total.

`rarest` screens the stored points in the same way, and asks for the densities of those that are left.

Far queries and pauses
----------------------
A matrix bandwidth whitens the points about one origin, which rounds those far from it. Where that could matter to `eps`
(from 20,000 bandwidths out at `eps=0`), a query is answered exactly from a second copy of the points, centred near it.
Making that copy costs a pass over the data. A handle goes back to Python for such a query.

With a window, memory stays flat. An index or a lattice is rebuilt in small steps, during which it is held twice. A call
still takes a whole build when it changes over a third of the points, when deletes leave the store two-thirds empty,
when a lattice with loose points or over 4,096 blocks is rebuilt, or when a method is first needed. A full store grows
by a simple copy, and after every 200 halvings by `decay` the next insert makes one pass over the weights.

Adding a transform of a column
------------------------------
Write a class that meets `Transform`, in `_options/transforms.py`, and put it in the `transforms` of a `Domain`. Queries
and summaries then follow it, as `tests/core/test_transforms.py` shows for asinh. `_saving/` saves only log scales and a
shape's asinh transforms, so a new one also needs a place in the file format. Handles go back to Python for every call
under a transform that `_engine/handles/placing.py` does not know.
"""
