"""Mean-shift clustering, beside scikit-learn's."""

from sklearn.cluster import MeanShift

import dkde

from .common import seconds, tracks
from .values import blobs

# `modes` climbs from this many starts.
_STARTS = 2_000


class Peaks:
    """Eight clusters, under a bandwidth that finds them. Each time includes the constructor."""

    params = (10_000, 100_000), (2, 3, 8)
    param_names = ("points", "dims")
    number, repeat, rounds, timeout = 1, 3, 1, 600

    def setup(self, count, dims):
        self.points, self.bandwidth = blobs(count, dims), 0.25 * dims**0.5
        self.time_modes(count, dims)

    def time_modes(self, count, dims):
        dkde.DynamicKDE(self.points, self.bandwidth).modes()

    def time_basins_of_all_the_points(self, count, dims):
        dkde.DynamicKDE(self.points, self.bandwidth).basins(self.points)

    def _times_mean_shift(self, **options):
        """Its kernel is flat, and gets the radius that gives it the Gaussian's variance."""
        count, dims = self.points.shape
        peer = MeanShift(bandwidth=self.bandwidth * (dims + 2) ** 0.5, **options)
        return seconds(lambda: peer.fit(self.points)) / seconds(lambda: self.time_modes(count, dims), 3)

    @tracks("times MeanShift")
    def track_speed_for_as_many_starts(self, count, dims):
        return self._times_mean_shift(seeds=self.points[:_STARTS])

    @tracks("times MeanShift")
    def track_speed_beside_bin_seeding(self, count, dims):
        return self._times_mean_shift(bin_seeding=True)
