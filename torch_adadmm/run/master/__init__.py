"""The master's end: one answer for each shard, whichever workers are late or lost."""
