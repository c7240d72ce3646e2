"""The parts of `ShardedKDE`: the shard on each worker, the calls to it, and the threshold that shards share.

Each worker that the client has at the start holds one estimator. A Dask array's or DataFrame's chunks go from worker to
worker, and a NumPy array goes through the client in pieces. `"scott"` and `"silverman"` combine all the shards.
`"auto"` and `"cv"` use a sample of up to eight million values, scaled to the full count.

The shards share one key for their ranks, so their estimates at a common threshold add up to that of one large
estimator, and its guarantee holds for the total. The rounding of a shard that scans, usually a millionth of its sum, is
not charged to `eps`. In a first round each shard searches for a little more than its share of the sample, and reports
its estimate over a range of thresholds. A shard far from a query reads nothing. Queries whose total is still short get
more rounds, usually one or two, down to a threshold that the total sets. Where a log density is below −1e13, thresholds
are too coarse for that, and the shards' exact sums are added. So they are for a query that twelve rounds have not
settled.

Under "auto", a shard uses `cells` above about 6,200 points at the default `eps`, and otherwise scans. At `eps=0` it
chooses as `DynamicKDE` does.

Every shard checks a change before any applies it, so a bad batch changes nothing. Any other error in a call is raised
as it is, and the estimator stays usable. If it came after the checks, the next call first finishes the change. Building
raises `MemoryError` if a worker stays paused at its memory limit for five seconds.
"""
