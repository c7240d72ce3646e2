"""How close densities come to the truth, beside GetDist: ``python closeness.py``. It takes under a minute.

Each figure is an integrated squared error over GetDist's, on GetDist's own grid, from four samples. Lower is better.
"""

from __future__ import annotations

import logging

import numpy as np
from benchmarks.common import seconds
from benchmarks.distributions import DISTRIBUTIONS, Known
from getdist import MCSamples, chains

import dkde

COUNTS, SAMPLES = (1_000, 10_000), 4


def by_getdist(points: np.ndarray, bounds: tuple | None) -> tuple[list[np.ndarray], np.ndarray]:
    """Return GetDist's axes, and its density on them."""
    chains.print_load_details = False
    logging.disable(logging.WARNING)
    names = ["x", "y"][: points.shape[1]]
    samples = MCSamples(samples=points, names=names, ranges={"x": bounds} if bounds else None)
    grid = samples.get1DDensity("x") if len(names) == 1 else samples.get2DDensity("x", "y")
    grid.normalize()
    return [getattr(grid, name) for name in names], grid.P.T


def errors_over_getdists(known: Known, count: int) -> np.ndarray:
    """Return the ratios for `AdaptiveKDE`, and for `DynamicKDE` with the bandwidth "auto"."""
    totals = np.zeros(3)
    for seed in range(SAMPLES):
        points = known.draw(count, seed)
        axes, theirs = by_getdist(points, known.bounds)
        size, limits = [len(axis) for axis in axes], [axis[[0, -1]] for axis in axes]
        estimators = dkde.AdaptiveKDE(points, bounds=known.bounds), dkde.DynamicKDE(points, "auto", bounds=known.bounds)
        ours = [kde.grid(size, limits).density for kde in estimators]
        totals += [known.squared_error(axes, density) for density in (*ours, theirs)]
    return totals[:2] / totals[2]


def print_times(count: int) -> None:
    points = DISTRIBUTIONS["2-d banana"].draw(count, 0)
    ours = seconds(lambda: dkde.AdaptiveKDE(points).grid(), 3)
    theirs = seconds(lambda: by_getdist(points, None), 3)
    print(f"To fit and draw {count:,} points of two columns, AdaptiveKDE takes {ours:.2g} s and GetDist {theirs:.2g} s")


def main() -> None:
    print(f'{"":16}AdaptiveKDE, then "auto", each for {COUNTS} points')
    ratios = []
    for name, known in DISTRIBUTIONS.items():
        ratios.append(np.transpose([errors_over_getdists(known, count) for count in COUNTS]))
        print(f"{name:16}", *ratios[-1].round(2), flush=True)
    print("geometric means", np.exp(np.log(ratios).mean((0, 2))).round(2))
    print("share of the cases that GetDist wins", np.greater(ratios, 1).mean((0, 2)).round(2))
    for count in 10_000, 100_000, 1_000_000:
        print_times(count)


if __name__ == "__main__":
    main()
