"""The parts of `ShardedKDE`: the shard on each worker, the calls to it, and the threshold that shards share."""
