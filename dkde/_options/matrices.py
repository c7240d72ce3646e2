"""Matrix products that leave BLAS's threads asleep.

Waking them can take milliseconds, and afterwards they spin for a while, which halves the speed of dkde's own threads.
"""

from __future__ import annotations

import numpy as np

# The most multiplications in a product that BLAS keeps on one thread.
ONE_THREAD = 2**18
# A matrix so large that fewer rows than this fit in such a product is worth BLAS's threads.
_FEWEST_ROWS = 64


def thin_product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return ``rows @ matrix``, a block of rows at a time if the matrix is small."""
    step = ONE_THREAD // matrix.size
    if rows.ndim != 2 or not _FEWEST_ROWS <= step < len(rows):
        return rows @ matrix
    out = np.empty((len(rows), matrix.shape[1]), np.result_type(rows, matrix))
    matrix = np.ascontiguousarray(matrix)
    for first in range(0, len(rows), step):
        np.matmul(rows[first : first + step], matrix, out=out[first : first + step])
    return out
