"""The rarity and the code of each label in a column."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .numeric import UNSEEN, are_common, compressed

# A label needs this many rows to get a code. The rarer ones share the origin.
_FEWEST_CODED = 5
# Up to this many labels get one-hot codes. More get random directions in this many dimensions.
_CODE_LENGTH = 16


def label_keys(numbers: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an integer that stands for each cell's label, and a mask of the cells that have one."""
    is_word = words != 0
    return np.where(is_word, words, (numbers + 0.0).view(np.int64)), is_word | ~np.isnan(numbers)


class Labels(NamedTuple):
    """The coordinates of a column of labels. Each array has one more entry than `keys`, for any unseen label."""

    keys: np.ndarray  # sorted
    rarities: np.ndarray  # in spreads: 0 for a label with an even share of the rows, and more for a rarer one
    code_numbers: np.ndarray  # the row of `codes` for each label
    codes: np.ndarray  # (common labels + 1, code length), with the origin last
    step: float  # the rarity of the rarest common label, and at least 1

    @property
    def varies(self) -> bool:
        return len(self.keys) > 1

    def coordinates(self, numbers: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the code coordinates, with NaN where a label is missing."""
        keys, is_given = label_keys(numbers, words)
        places = self.keys.searchsorted(keys).clip(0, len(self.keys) - 1)
        places[self.keys[places] != keys] = -1
        values = np.where(is_given, compressed(self.rarities[places]), np.nan)
        return values, np.where(is_given[:, None], self.codes[self.code_numbers[places]], np.nan)


def fit_labels(keys: np.ndarray, counts: np.ndarray) -> Labels:
    """Return the coordinates of a column with these sorted labels, each of which has so many rows."""
    # An unseen label counts as a quarter of a row. Among many labels that are seen once, it is then hardly odd.
    rarities = np.minimum(np.sqrt(counts.mean() / np.append(counts, 0.25)) - 1, UNSEEN)
    common = np.flatnonzero(counts >= _FEWEST_CODED)
    if len(common) <= _CODE_LENGTH:
        codes = np.eye(len(common) + 1, len(common))
    else:
        codes = np.random.default_rng(0).standard_normal((len(common) + 1, _CODE_LENGTH))
        codes /= np.linalg.norm(codes, axis=1, keepdims=True)
        codes[-1] = 0
    code_numbers = np.full(len(rarities), -1)
    code_numbers[common] = np.arange(len(common))
    return Labels(keys, rarities, code_numbers, codes, float(rarities[:-1][are_common(counts)].max(initial=1)))
