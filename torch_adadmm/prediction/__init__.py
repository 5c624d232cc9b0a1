"""Applies a trained model to new rows. Only `held_out`, which serves a run in progress, loads torch, for the loss."""
