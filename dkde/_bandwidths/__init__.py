"""Bandwidth selection: rules of thumb, a plug-in rule and cross-validation. `rules.py` chooses among them.

For each column, `"auto"` solves the improved Sheather–Jones fixed point of Botev, Grotowski and Kroese (2010) on binned
values. Long gaps are shortened first, so outliers cost no resolution. The result moves from the rate n^(−1/5) to
n^(−1/(d+4)), and last it is scaled so that the kernel has a Gaussian's variance. Its quality is measured, not proved.

- **Ties.** Values that differ only by float noise are one value. Rounded values are spread over the ranges that they
  stand for, a spike is cut down to its neighbours, and the result stays above 0.55 of the step. Other repeats count
  once. So do copies of a whole row, unless rounding explains how many there are.
- **Heaps.** The distances from the commonest value to the next 16 are tried as coarser steps. A step counts if its
  multiples clearly outnumber every other class of remainders. All values are then rounded to it. If a share p was
  heaped on a step s, a bandwidth h leaves a ripple of 2p·exp(−2π²h²/s²), and h is kept wide enough to bring that under
  1/√n or 0.5%. Steps are found in the user's units, before any transform.
- **Two columns** are widened where the leave-one-out likelihood of 500 rows clearly asks for it. Otherwise a sharp edge
  in one column would draw the plane as dots.
- **From three columns on**, a common factor is refined by the leave-one-out likelihood of 400 rows, without exact
  copies or the lowest 5%. Past 16 columns, each starts from a robust spread alone.

`"shared"` starts from the median distance of the rows from their middle, and refines one number in the same way, for
two columns or more. Constant columns take no part. With up to 16 columns, it stays wide enough to hide the finest
rounding among them.

Under `"auto"`, a constant column gets a thousandth of its value, or 1 if that is a whole number and other columns vary.
"""
