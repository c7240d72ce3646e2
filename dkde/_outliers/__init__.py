"""Finding outliers: rows that lie far from the other rows of a table.

**Coordinates.** Each column gives a *value* coordinate and a *rank* coordinate. The first is the distance from the
median in standard deviations, which are taken without the far values. Beyond 8 it grows as a log. The second is the
normal score of the value's rank. In a skewed column of one sign, the scores below the 5th percentile go on down as the
values' logs do, if those are much lower. Only then does adding a constant to a column change the scores. A label has
its rarity for both coordinates, and a code that tells it from the other common labels. Principal axes with a variance v
under 1 are then stretched by √((1 + r)/(v + r)), for a ridge r, so that a row that breaks a linear relation moves far.
That needs ten rows for each coordinate, and at most 512 coordinates.

**Distances.** A row's *soft distance* is h·√(1 − 2 log K), where K is its mean Gaussian kernel value against the other
rows. Squared distances are averaged over the columns. It is measured at two scales. W is the wide distance over its
90th percentile among the fitted rows, and N is the narrow one over its 97th.

- If the fitted rows may hold outliers, the wide scale uses values and ranks, with h = 0.42 and r = 0.2. The narrow one
  uses values and codes, with h = 0.02 and r = 0.03. The score is max(W, N^0.6).
- If they are clean, both scales use values, ranks and codes. The wide one has h = 0.2 and r = 1, and the narrow one has
  h = 0.05 and r = 0.03. The score is √(W·N).

If the rows may hold outliers, each counts at the wide scale by its own density, and the tenth that are farthest under h
= 1 do not count. Without a window, a sample of 16,384 such rows or 131,072 clean ones stands for the table, and fewer
if it has over 512 columns. The wide scale uses about 4,096 of them.

A missing cell is copied from the most similar of 1,024 fitted rows, and then fitted to the linear relations. Text among
numbers adds a distance that grows with its rarity. `contributions` are the squared components of the mean shift at the
scale that finds the row odder, weighted towards the values that lie far out.

**The automatic threshold** is the lowest wide gap in the top tenth of the scores. If there is none, or the rows are
clean, it lies beyond the 99.5th percentile by 2.5 times that percentile's lead over the 90th. Outliers may fill that
stretch, so among mixed rows it is at most ten times the 95th percentile's lead over the 75th beyond the 95th. It is
never within one and a half steps of a discrete column from the usual rows.

Nothing about the scores is proved. docs/performance.md says which tables chose the constants.

The files
---------
A score goes through these files in order. The command joins at the second step, with the numbers that its file's reader
has parsed.

- `table.py`, `formats.py`, `cells.py`: Reads each column by its format into `Rows`, in `rows.py`: an array of numbers,
  and one of hashes for text.
- `detector.py`, `cautions.py`: Keeps the rows, decides when to fit again, and warns of whatever is left out.
- `coordinates.py`, `numeric.py`, `labels.py`, `donors.py`: Turns rows into points, and fills their gaps.
- `distances.py`, `relations.py`: Stretches the points and asks a `Density`, once for each of the two scales.
- `scorer.py`, `thresholds.py`: Makes a score of the two distances, and a threshold of the recent scores.

`released.py` stands in for the detector in a pickle from release 0.3.

Words
-----
- sheet, entry: A sheet is a table as it was read from a file. An entry is the value in one row and column.
- word: An entry that is neither a number, a date nor missing. The outlier detector keeps its hash.
- mixed rows, clean rows: Fitted rows that may hold outliers, and rows that hold none.
- soft distance: A density turned into a distance: about that to the nearest row under a narrow kernel, and to the
  nearest large group under a wide one.
- donor: The fitted row from which a missing cell is copied.
- step: The distance between two neighbouring values of a discrete column.
- relation: A nearly exact linear equation among the columns, which an outlier may violate.
"""
