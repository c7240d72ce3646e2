"""Whether `auto` picks well."""

import dkde

from . import datasets
from .common import only_when_long, seconds, tracks, workload


class Choice:
    """The time of `auto` over that of the best forced method, in a batch and one at a time: the larger of the two."""

    params = (("1-d", "2-d", "3-d", *datasets.BANDWIDTHS), (0.5, 1, 2))
    param_names = ("data", "bandwidth factor")

    def setup(self, data, factor):
        only_when_long()
        if data in datasets.BANDWIDTHS:
            self.data = workload(data)
        else:
            rows = datasets.mixture(201_000, int(data[0]))
            self.data = datasets.Workload(rows[1000:], rows[:1000], 0.1)

    @tracks("ratio")
    def track_cost_of_auto(self, data, factor):
        points, queries, h = self.data
        calls, times = (queries[:256], queries[0]), {}
        auto = dkde.DynamicKDE(points, h * factor, seed=0)
        chosen = [auto.explain(call[:16] if call.ndim == 2 else call).method for call in calls]
        # auto runs one of these, so its own time would add only noise.
        for method in ["scan", "cells", "lsh"] + ["grid"] * (points.shape[1] <= 3):
            kde = dkde.DynamicKDE(points, h * factor, method=method, seed=0)
            times[method] = (
                seconds(lambda kde=kde: kde.query(calls[0]), 2),
                seconds(lambda kde=kde: list(map(kde.query, queries[:16])), 2),
            )
        return max(times[method][call] / min(own[call] for own in times.values()) for call, method in enumerate(chosen))
