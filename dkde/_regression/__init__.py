"""Kernel regression: local fits from the means of a density, and the choice of their widths.

`KernelRegressor` gives each row its *moments* as values: the inputs x, their products, the output y, and y·x. Their
averages at a query give a weighted mean x̄, a covariance C, and a covariance c with y. The prediction is ȳ + β·(q −
x̄), where C·β = c. All the moments are averaged over one sample, in float64. So the plane is a weighted least-squares
fit even when the terms are sampled, and it reproduces a linear function wherever enough rows are near. At `degree=0` a
prediction is an `average`, with that bound at δ = 0.05. No bound is claimed at `degree=1`.

- **Too few points.** Each column is measured in its width, or in its spread if that is smaller. Let N be the sum of the
  terms, over the median weight of an observation, and λ = 0.5 / N. Along a direction in which C has the variance s, the
  slope is multiplied by 1 − (λ / (s + λ))⁴. That is nearly 1 once N·s is a few units, and falls to 0 with N·s, which
  leaves the average. A column whose width is over 20 spreads falls back on its slope in one plane through all the rows,
  and not on 0. Slopes also fade beyond about 100,000 widths from a column's middle, where rounding hides C.
- **The widths** minimise the squared leave-one-out error. Each column is *local*, or has a slope but no part in the
  kernel, or is unused. A slope and a part in the kernel must each lower the sum of the squared errors by twice their
  mean. From 30,000 rows on, each local column after the third must also lower it by 2%, because the lattice then no
  longer serves. The search moves one column at a time, so it can end at a local minimum.
- **Many rows.** The search starts on 1,000 rows, and goes on with up to six times as many while a trial stays cheap:
  about 50,000 rows for two local columns, and 3,000 to 10,000 for four or more. The widths are then narrowed for the
  rest of the rows at the rate n^(−1/(d+4)), for d local columns.
- **Many columns.** It starts with the 16 columns that best explain the output one at a time, tries up to 100, and uses
  up to 32.
- **Ties.** Rows that share their inputs, and all have one output, are left out together, since they may be copies of
  one record. They are compared to float32's precision. Rows are left out one at a time where the outputs differ, and in
  a table whose columns have so few levels that every combination can occur. A column's spread comes from its distinct
  values, so a code such as −9999 counts once.
"""
