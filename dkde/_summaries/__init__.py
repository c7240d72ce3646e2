"""What is read from a density as a whole: grids, tails, levels and draws. All of it works on a `Source`.

Grids
-----
docs/method.md derives the error of each way to make a grid.

Each way has a reason to exist. A Gaussian's cost by bins (`bins.py`) does not grow with its width. Stamps (`stamps.py`)
serve every named kernel, and are cheapest for narrow ones; a large Gaussian job of three columns stamps sorted groups
of points, which is up to five times as fast. Running sums (`running_sums.py`) are 5 to 20 times as fast as stamps in
NumPy. The exponential kernel reaches too many nodes to stamp, so it is a mixture (`mixtures.py`). Bins and stamps each
have routines, in `_engine/grids`, and a NumPy form for small jobs.

Tails
-----
`cdf` reads a table that is built from the sorted points. For the Gaussian it has a Taylor series in each bin of a
quarter bandwidth. For a compact kernel it has running sums of moments, and for the exponential kernel, running sums of
weights that fade with distance. Each value comes with a bound on the series' remainder and an allowance for rounding.
If those pass ε/100 of the value (5e-11 at `eps=0`), as in a far tail or next to a bound, the points that matter are
summed one by one. Crowded runs of points that lie over a million bandwidths apart get a table each, up to eight. Lonely
points that would make a table too long are summed one by one. `quantile` solves for the log of the smaller tail by
secants, inside a range that always holds the answer.

Levels, peaks and intervals
---------------------------
`levels` reads a fine grid in up to two dimensions, if that shows all the mass and agrees with every third of its own
nodes. Otherwise it uses 40,000 fixed draws, for which 0.01 of the mass is four standard deviations.

`modes` lets 2,000 fixed draws climb by mean shift. A step grows where the gradient changes little, up to half a kernel
width, and is taken back if the density falls. Climbers that meet go on as one. In one or two dimensions all the sums
are exact. In more, the climb starts on sums at `eps=0.1` or, in three dimensions, 0.01. It goes on at 0.01 and 2e-4,
and only ends on exact ones. Each rough climb stops while the slope is still well above its noise, which could otherwise
erase a shallow peak. Those sums use a fixed key, so no seed moves a peak. Each end is nudged before its last climb, so
a saddle is not taken for a peak. A peak that draws under 0.3% of the climbers is left out.

`basins` climbs in the same way until it is near a peak. From three dimensions on it starts at the estimator's own
`eps`, and climbers that stop in one small cell go on as one. Near the border of two basins, that and the longer steps
may choose otherwise than ordinary mean shift would. On an `AdaptiveKDE` of heavily rounded columns, whose ridges are
narrow, a third of the labels can depend on `eps`.

`intervals` cuts the line into about 4,000 bins of like mass, takes the densest by `cdf`, and cuts the bins at their
ends finer, until they hold under 1e-6 of the mass. With over about 1,000 separate peaks some share a bin, so the set
holds its mass but may be longer than the shortest.
"""
