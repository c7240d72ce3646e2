"""The estimate behind `AdaptiveKDE`: a blend of ordinary densities, each shaped to one component of the points.

`AdaptiveKDE` is a positive sum of ordinary Gaussian estimates, its *parts*. A fit chooses their *shape* from at most
12,000 rows, which it takes by priority sampling in an order that their values fix.

1. **Evidence.** The rows get weights that add up to the number of independent observations they are worth. Chains are
   described below. If the counts of neighbouring rounded values vary φ times as much as Poisson counts do, in every
   column, the weights are divided by √φ.
2. **Transforms.** Each column proposes the z = asinh((x − a)/b) under which it is likeliest as a normal, with b from
   0.03 to 30 robust spreads. Values beyond a wide gap take no part. A column proposes none if it is periodic or on a
   log scale, or if a bound lies within 2.5 deviations. The proposals are kept if a mixture of up to four normals, on
   up to 1,500 rows, has a better Bayesian information criterion (BIC) with them than without, Jacobian included.
3. **Components.** A mixture of up to 24 normals is fitted by EM. A component is split for as long as that gains 0.8 of
   BIC's penalty, and more for a half that is small or narrow. A few far points that have stretched a component are let
   go. From four columns on, a covariance is diagonal unless its correlations gain a nat each. Each covariance includes
   a *blur* that hides rounding, heaps and ties, so no component can collapse on them.
4. **Layers.** Component k has mean μ and covariance Σ, and holds each point with its responsibility as a weight; a
   share under 2% of the point's largest goes to its other components. A layer of width b pulls those points towards μ
   by the factor √(1 − b²), and smooths them with covariance b²Σ, plus the rest of the blur. So it keeps the component's
   covariance, which removes most of a kernel estimate's bias. At b = 1 it is the normal itself. The widths are
   c·nₖ^(−1/(d+4)) for c = 0.2, 0.4, 0.8, 1.6 and 3.2, up to 1, and 1 itself. Each layer is then *sharpened*: drawn in
   towards μ, to take back the variance that the blur added.
5. **Shares.** Each component's weight is shared among its layers and one *common density*, an ordinary estimate with
   the `"auto"` bandwidth. The shares maximise the likelihood of held-out rows, with a pull towards the wider layers. A
   layer that gains little is dropped. The two narrowest layers and the common density get nothing unless together they
   gain 10 nats, and 0.03 more a row where some values are heaped or popular.
6. **Outliers.** A point that no component explains, such as a far one that is inserted later, goes unpulled into a part
   of its own. A point near the edge of every component is partly an outlier.
7. **Atoms.** In one column, a value that holds 2% or more and stands far above its neighbours takes no part in the
   steps above. It gets a component that owns just that value, and is drawn a thirtieth of the column's spread wide at
   most. In more columns, its column is blurred by that much.
8. **Bounds** cut, and do not fold. The components are fitted as truncated normals, fixed *exterior points* continue
   each one past the edge, and the sum is divided by its mass inside. That mass is exact near one edge. In a corner each
   kernel is integrated along quasi-random paths. Its id shifts the paths, so the kernels' errors cancel, and a heavier
   kernel gets more of them. A layer's share makes up for what it loses over an edge, so a heap on a bound keeps its
   mass. Periodic columns wrap.

There are no components, and the estimate is the common density folded at its bounds, for fewer than max(24, 2d) rows
(6d past 64 columns), for over eight bounded columns, or for spreads beyond 1e±100.

`smoothing=s` leaves the fit alone. Under 1 it multiplies the layers' widths by s², and the blur and the other
bandwidths by s. Over 1 it adds (s² − 1)·n^(−2/(d+4)) times the components' mean covariance to every layer but an
atom's, and then shrinks each transformed column back to the variance that it had.

Sharpening only moves centres towards their mean, so the bound by which a far part is skipped still holds. Where
smoothing has moved them otherwise, only the kernel's peak is used for that bound.

`leave_one_out` and `score_and_insert` sum over some of the points. Each part then sums over those of its own, a part
with fixed points is scaled by its component's remaining weight, and the divisor is the mass that those points put
inside the bounds.

Dependent rows
--------------
τ is the largest integrated autocorrelation time of any column's ranks, among up to 32 columns, summed until the
autocorrelation falls under 0.05. If rows are most alike at a lag above 1, that many walkers are taken to alternate. A
column counts only if it passes four tests.

- There are 400 rows, and an autocorrelation of 0.33 and of six standard errors. This rules out chance, so that
  independent rows give one fit in any order.
- Under 85% of its steps go one way. This rules out sorted columns.
- Eight moves take it nearly as far as τ implies, and its moves are not mostly rare jumps. This rules out tables in
  large groups.
- The autocorrelation dies within a sixth of the rows, and never falls under −0.55. This rules out trends and seasons. A
  chain that is too short to have mixed also fails, and is drawn as its path.

`effective_size` is 1/(1/K + (τ − 1)/n), where K is Kish's effective size of the weights. The fit uses τ/3 in place of
τ, since a chain crosses a feature several times while it forgets where it was. It holds out contiguous blocks of 4τ
rows. These rules and their constants are measured, and nothing about them is proved.

The files of a fit
------------------
`fit_shape`, in `fitting.py`, uses these files in order.

- `_data/atoms.py`: Sets aside a single column's heavy values.
- `observations.py`, `dependence.py`: Samples the rows, and weighs them by their evidence.
- `frames.py`, `_bandwidths/ties.py`: Finds each column's blur, and scales the columns.
- `skew.py`: Chooses the transforms.
- `mixture.py`, `em.py`, `truncation.py`: Splits and fits the components.
- `shares.py`: Chooses the layers by cross-validation.

The transforms belong to the `Shape`. A blend's `domain` includes them, and its `model()` has only the user's own
domain, so a new fit starts without them.

Queries and changes
-------------------
`Blend.answer` guesses each density, and calls `sum_over_images` for each part that is near enough to matter, in
`sums.py`. The sampled parts all get one threshold from the guess. It does so again for queries whose density turns out
lower. docs/method.md proves the bound.

`Blend.update` changes its own `Contents`, and its `PartSet` then deletes the old points from their parts and inserts
the new ones. After a change of over half the points, the parts are instead made again at their next use. Afterwards,
`AdaptiveKDE` fits a new blend if one is due.

Words
-----
- blend, part: A blend is a sum of ordinary Gaussian estimates, which are its parts.
- shape: Everything about a blend but its points. It is what a fit chooses.
- layer, pull: A layer is one mixture component at one width of kernel. Its points are pulled towards the mean, so that
  the component keeps its covariance.
- guess, pooled: A guess is a number a little under a query's density. The parts that are sampled at the one threshold
  which it sets are pooled.
- common density: The part that has one bandwidth for all the components.
- owner: What a part takes its points from: a component, the common density, or the outliers that no component explains.
- fixed points: Points of a part that come from the shape and not from the data: a component's mean, or the *exterior
  points* that continue it beyond a bound.
- blur, sharpening: The blur is the variance that is added to a kernel to hide rounding and ties. Sharpening draws a
  layer in, to take that variance back.
- heap, atom: A heap is a round value that is more popular than its neighbours, as one of many. An atom is a single
  value that holds much of the mass. A picture draws it as a *stem*.
- frame: The coordinates in which a mixture is fitted: transformed or not, centred and scaled.
- serial: The number under which the parts store a point. It changes when the point is replaced.
"""
