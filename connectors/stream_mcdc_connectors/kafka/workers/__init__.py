"""The loops of `run`, `learn` and `label`, with their checkpoints, snapshots and metrics."""
