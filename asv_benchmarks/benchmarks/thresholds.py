"""`below` and `rarest`, beside the calls that work out every density."""

import numpy as np

import dkde

from . import datasets
from .common import only_when_long, seconds, tracks, workload

_QUERIES = 10_000


class Below:
    """Which of 10,000 new rows are among the rarest 1%, or the rarest half."""

    params = ("mixture", *datasets.BANDWIDTHS), (0.01, 0.5)
    param_names = ("data", "share")
    number, repeat, rounds, timeout = 1, 3, 1, 600

    def setup(self, name, share):
        if name != "mixture":
            only_when_long()
        points, _, bandwidth = workload(name)
        self.queries = points[:_QUERIES]
        self.kde = dkde.DynamicKDE(points[_QUERIES:], bandwidth, seed=0)
        self.logs = self.kde.logpdf(self.queries)
        self.level = np.quantile(self.logs, share)
        self.answers = self.time_below(name, share)

    def time_below(self, name, share):
        return self.kde.below(self.queries, self.level, log=True)

    @tracks("times logpdf")
    def track_speed(self, name, share):
        return seconds(lambda: self.kde.logpdf(self.queries), 2) / seconds(lambda: self.time_below(name, share), 3)

    @tracks("share of the answers")
    def track_agreement_with_logpdf(self, name, share):
        return float(np.mean(self.answers == (self.logs < self.level)))


class Rarest:
    """The hundred rarest of the stored points."""

    params = ("mixture", "flights", "patches", "daisy")
    param_names = ("data",)
    number, repeat, rounds, timeout = 1, 3, 1, 900

    def setup(self, name):
        if name != "mixture":
            only_when_long()
        points, _, bandwidth = workload(name)
        self.kde = dkde.DynamicKDE(points, bandwidth, seed=0)
        self.time_rarest(name)

    def time_rarest(self, name):
        self.kde.rarest(100)

    @tracks("times leave_one_out")
    def track_speed(self, name):
        return seconds(self.kde.leave_one_out) / seconds(lambda: self.time_rarest(name), 2)
