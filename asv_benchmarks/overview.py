"""Draw the overview of docs/performance.md: ``python overview.py OUT.png``. It also prints the speeds of grids."""

import functools
import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
from benchmarks.common import seconds
from benchmarks.distributions import DISTRIBUTIONS
from benchmarks.everyday import Pictures
from benchmarks.quality import DETECTORS, TABLES, Outliers
from closeness import errors_over_getdists
from KDEpy import FFTKDE


def draw_pictures(ax):
    counts, benchmark = (100, 1000, 10_000, 100_000, 1_000_000), Pictures()
    for dims in 1, 2:
        ratios = []
        for count, kind in itertools.product(counts, Pictures.params[2]):
            benchmark.setup(count, dims, kind)
            peer = FFTKDE("epa" if kind == "compact" else "gaussian", 0.1 * count**-0.2)
            size = 1024 if dims == 1 else (256, 256)
            theirs = seconds(lambda peer=peer, size=size: peer.fit(benchmark.points).evaluate(size), 5)
            ratios.append(theirs / seconds(functools.partial(benchmark.time_grid, count, dims, kind), 5))
        by_count = np.reshape(ratios, (len(counts), -1))
        ax.fill_between(counts, by_count.min(1), by_count.max(1), alpha=0.2)
        ax.loglog(counts, np.median(by_count, axis=1), "o-", label=f"d = {dims}: median and range")
        print(f"pictures, d = {dims}:", by_count.min(1).round(2), by_count.max(1).round(2))
    ax.axhline(1, color="grey")
    ax.minorticks_off()
    ax.set_yticks([0.25, 0.5, 1, 2, 4, 8], ["1/4", "1/2", "1", "2", "4", "8"])
    ax.set(title="A grid, in six kinds (higher is better)", xlabel="points", ylabel="times KDEpy's speed")
    ax.legend()


def draw_closeness(ax):
    ratios = [errors_over_getdists(known, 10_000)[0] for known in DISTRIBUTIONS.values()]
    ax.barh(list(DISTRIBUTIONS), np.subtract(ratios, 1), left=1)
    ax.axvline(1, color="grey")
    ax.invert_yaxis()
    ax.set_xscale("log")
    ax.minorticks_off()
    ax.set_xticks([0.125, 0.25, 0.5, 1, 2, 4], ["1/8", "1/4", "1/2", "1", "2", "4"])
    ax.set(title="AdaptiveKDE's error (lower is better)", xlabel="squared error over GetDist's, for 10,000 points")


def draw_outliers(ax):
    for place, detector in enumerate(DETECTORS):
        areas = [Outliers().track_area(table, "mixed", detector) for table in TABLES]
        ax.bar(np.arange(len(TABLES)) + (place - 1) * 0.27, areas, 0.27, label=detector)
    ax.set_xticks(range(len(TABLES)), list(TABLES))
    ax.set(title="Finding outliers (higher is better)", ylabel="ROC-AUC", ylim=(0, 1.35), yticks=np.arange(6) / 5)
    ax.legend()


def main(path):
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    draw_pictures(left)
    draw_closeness(middle)
    draw_outliers(right)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
