"""`Rows`: a table as the detector holds it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Rows(NamedTuple):
    """The cells of a table, with one column for each entry of a column of vectors. `Cells` says what they hold."""

    numbers: Any  # (n, width) float64. A sparse table stays in CSR form until rows are taken from it
    words: np.ndarray  # (n, width) int64

    @classmethod
    def of_numbers(cls, numbers: Any) -> Rows:
        """Return rows that have no word, without taking memory for the words."""
        return cls(numbers, np.broadcast_to(np.int64(0), numbers.shape))

    @classmethod
    def stacked(cls, parts: Sequence[Rows]) -> Rows:
        numbers = np.vstack([part.numbers for part in parts])
        if any(part.words.any() for part in parts):
            return cls(numbers, np.vstack([part.words for part in parts]))
        return cls.of_numbers(numbers)

    @property
    def size(self) -> int:
        """How many rows there are."""
        return len(self.words)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.numbers, np.ndarray)

    def take(self, picked: np.ndarray | slice) -> Rows:
        """Return some of the rows, as dense arrays."""
        numbers = self.numbers[picked].toarray() if self.is_sparse else self.numbers[picked]
        return Rows(numbers, self.words[picked]) if any(self.words.strides) else Rows.of_numbers(numbers)
