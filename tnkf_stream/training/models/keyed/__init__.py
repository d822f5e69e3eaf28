"""A learner for each key: `model` routes rows to a `shard`, whose `cache` bounds the memory."""
