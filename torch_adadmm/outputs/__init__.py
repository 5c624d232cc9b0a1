"""Everything that a run writes. Nothing here imports torch or Hydra."""
