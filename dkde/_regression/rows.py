"""The rows that a regression is fitted to: which are separate observations, and the scales of their columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._bandwidths.repeats import row_hashes
from .._data.inputs import column_ranges

# The middle half of a normal distribution spans this many standard deviations.
_QUARTILE_SPAN = 1.349
# float32 does not blur a column whose range is this share of its size.
_SHARP = 0.005
# Observations that the scales are taken from.
_SCALED_ON = 20_000


class Rows(NamedTuple):
    """Rows of float64, each with a positive weight."""

    inputs: np.ndarray  # (n, d)
    outputs: np.ndarray  # (n, k)
    weights: np.ndarray  # (n,)

    @property
    def weights_or_none(self) -> np.ndarray | None:
        """The weights as a density takes them: None if they are all 1."""
        return None if (self.weights == 1).all() else self.weights

    def take(self, picked: np.ndarray | slice) -> Rows:
        return Rows(self.inputs[picked], self.outputs[picked], self.weights[picked])


def joined(batches: Sequence[Rows]) -> Rows:
    """Return a copy of the rows of several batches, in order."""
    return Rows(*(np.concatenate(arrays) for arrays in zip(*batches, strict=True)))


def _in_single_precision(values: np.ndarray) -> np.ndarray:
    """Round each column to float32's digits, so that a row matches its float32 copy, unless that would blur it."""
    low, high = column_ranges(values)
    is_sharp = high / 2 - low / 2 > _SHARP * np.maximum(-low, high)
    fractions, exponents = np.frexp(values)
    with np.errstate(over="ignore"):
        return np.where(is_sharp, np.ldexp(fractions.astype(np.float32), exponents, dtype=np.float64), values)


def _is_filled_table(inputs: np.ndarray) -> bool:
    """Tell whether the columns have so few levels that the rows must repeat their combinations many times."""
    combinations = 1
    for column in inputs.T:
        levels = len(np.unique(column))
        combinations *= levels
        if max(levels * levels, combinations) > len(inputs):
            return False
    return True


def _without_copies(rows: Rows) -> Rows:
    """Keep, in order, the first of the rows at each place where all the outputs agree, and give it all their weight."""
    inputs = row_hashes(_in_single_precision(rows.inputs))
    _, firsts, places = np.unique(inputs, return_index=True, return_inverse=True)
    if len(firsts) == len(places):
        return rows
    outputs = _in_single_precision(rows.outputs)
    is_mixed = np.bincount(places, (outputs != outputs[firsts[places]]).any(1)) > 0
    numbers = np.arange(len(places))
    owners = np.where(is_mixed[places], numbers, firsts[places])
    return rows._replace(weights=np.bincount(owners, rows.weights, len(owners))).take(owners == numbers)


def observations(rows: Rows) -> Rows:
    """Return the separate observations, shuffled in a way that depends neither on their order nor on their units.

    Rows that have the same inputs, and all have the same outputs too, are taken for copies of one record. They become
    one observation with all their weight, because a copy that stayed in would give away a row that is left out. Every
    row counts where the outputs at its inputs differ, and in a table with few combinations of inputs: equal rows have
    then met by chance.
    """
    order = np.argsort(rows.inputs[:, 0])
    if not np.diff(rows.inputs[order, 0]).all():
        order = np.lexsort((rows.weights, *rows.outputs.T[::-1], *rows.inputs.T[::-1]))
    rows = rows.take(order)
    if not _is_filled_table(rows.inputs):
        rows = _without_copies(rows)
    return rows.take(np.random.default_rng(0).permutation(len(rows.weights)))


class Scales(NamedTuple):
    """Where the columns lie, and how widely."""

    centres: np.ndarray  # (d,) of the inputs
    spreads: np.ndarray  # (d,) about their standard deviations, and positive even for a constant column
    output_centres: np.ndarray  # (k,)
    output_spreads: np.ndarray  # (k,)
    unit_weight: float  # of a typical observation


def _centre_and_spread(column: np.ndarray) -> tuple[float, float]:
    """Take them from the quartiles of the distinct values, so that a code for a missing value counts only once."""
    levels = np.unique(column[:_SCALED_ON])
    levels = levels if len(levels) > 1 else np.unique(column)
    low, centre, high = np.quantile(levels, [0.25, 0.5, 0.75])
    return centre, (high - low) / _QUARTILE_SPAN or max(abs(centre), 1.0)


def scales_of(observed: Rows) -> Scales:
    """Return the scales of some shuffled observations."""
    centres, spreads = np.array([_centre_and_spread(column) for column in observed.inputs.T]).T
    output_centres = np.median(observed.outputs[:_SCALED_ON], axis=0)
    gaps = np.abs(observed.outputs - output_centres)
    largest = gaps.max(0)
    deviations = largest * np.sqrt(np.square(gaps / np.where(largest > 0, largest, 1)).mean(0))
    output_spreads = np.where(largest > 0, deviations, np.maximum(np.abs(output_centres), 1))
    return Scales(centres, spreads, output_centres, output_spreads, float(np.median(observed.weights)))
