"""Embeddings, where byte tiles do the work."""

import dkde

from .common import warmed, workload


class Embeddings:
    params = (("auto", "scan"),)
    param_names = ("method",)
    number, repeat, rounds, timeout = 1, 3, 1, 600

    def setup(self, method):
        points, self.queries, bandwidth = workload("words")
        self.kde = warmed(dkde.DynamicKDE(points, bandwidth, method=method, seed=0), self.queries)

    def time_batch_of_1000(self, method):
        self.kde.query(self.queries)

    def time_50_one_at_a_time(self, method):
        for query in self.queries[:50]:
            self.kde.query(query)
