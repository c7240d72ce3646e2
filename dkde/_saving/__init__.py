"""Files and pickles: the container, and a reader for each format version.

A new format needs a new version, and a new reader in `formats.py`. `released.py` lists the private paths that old
pickles name. A pickled figure may name the classes of `_plots/circles.py`, and `Fold`.

Format, version 4
-----------------
A file is a NumPy `.npz` archive. Arrays are written little-endian, and either byte order is read. These are its
members.

- `header` (uint8): UTF-8 JSON, below.
- `points` (float32 or float64, (n, d)): In id order.
- `ids` (int64, (n,)): Rising.
- `weights` (float64, (n,)): Only if `weighted`.
- `bandwidth` (float64, (), (d,) or (d, d)): As resolved.
- `domain` (float64, (4, d)): Only if `has_domain`: the low and high bounds, then 1 or 0 for `periodic` and for
  `log_scale`.
- `kernel_knots`, `kernel_pieces` (float64, (k + 1,) and (k, 6)): Only for a callable kernel: values of t, and the
  coefficients of log K between each two, in a position from 0 to 1.

The header has these fields.

- `format`, `version`: `"dkde"` and `4`.
- `estimator`: `"DynamicKDE"` or `"RobustKDE"`; the second adds `strategy` and `copies`.
- `kernel`, `eps`, `delta`, `min_density`, `method`, `window`: The settings. A callable kernel is named `"callable"`.
- `key`: The key of the ranks. Whoever reads it can find the queries on which a fixed-rank estimator errs.
- `next_id`, `weighted`, `columns`: The next id, whether there are weights, and a DataFrame's column names or null.
- `strict_columns`: Whether those names came from pandas or Polars.
- `has_domain`, `fade`: Whether there is a domain; and `[f, k]`, where `decay` has made each weight f/2ᵏ of the saved
  one.
- `choices`, `changes_left`: What `auto` chose for `single` and `batch` calls, and how many changes remain until it
  chooses again.

An `AdaptiveKDE` is saved as a `DynamicKDE` with its common bandwidth, and has one more header field and nine more
members. It has k components, each with l layers; `_adaptive` explains those words. The members whose names start with
`group_` describe the components, after the transforms.

- `adaptive`: `fitted` and `changes`, which say when it is fitted again; `next_serial`; `plans`, with `choices` and
  `changes_left` for each part; `smoothing`; `transforms`, with `[column, centre, scale]` for each asinh; and `legacy`,
  which is true for a fit that release 0.3 made.
- `group_shares`, `group_means`, `group_covariances`: float64: (k,), (k, d) and (k, d, d).
- `layer_widths`, `layer_shares`: float64: (k, l), and (k, l + 1) with the common density's share last. An atom's widths
  are over 1. A row of shares sums to 1, unless it makes up for a bound.
- `column_widths`: float64, (3, d): the blur's variances, and the bandwidths of the common density and of the outliers.
- `renamed_ids`, `serials`: int64: the points that the parts know under another number than their id, and those numbers.
- `radii`: float64, (k + 2,): how far each component's points have reached.

`OutlierDetector` and `KernelRegressor` are saved by pickle, as scikit-learn's estimators are. Their state is built-in
Python values and arrays under a version number.

Version 3, from release 0.3, lacks `smoothing`, `transforms` and `legacy`. They are read as 1, none and true. A `legacy`
fit has no sharpening and 4,096 draws for its exterior points, so it stays as it was until it is fitted again. Version
2, from release 0.2, has no `AdaptiveKDE`. Version 1, from release 0.1, also lacks `strict_columns`, `has_domain` and
`fade`. They are read as true, false and `[1, 0]`.

Writing and loading
-------------------
`save` writes a temporary file in the same folder, flushes it to disk, renames it and flushes the folder, so a crash
leaves the earlier file whole. A killed process may leave a `.dkde-*.tmp` file behind. The earlier file's mode and owner
are kept. Where the owner cannot be given to a new file, the finished content is copied into the old one, which a crash
can interrupt. A pipe or a device is written through. Pickle and `copy.deepcopy` use the same content.

No index is saved: it is built again after loading. The answers stay the same within rounding, because they depend on
the ranks and not on the index. There are three exceptions. A small estimator that was saved before `"auto"` chose a
method starts its count of work again, so it gives exact answers for longer. Under `lsh`, the new tables can miss
another point, within the guarantee. `RobustKDE(strategy="resample")` draws new randomness by design.
"""
