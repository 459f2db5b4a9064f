"""The rules that run between mini-batches. Each reads the state and changes it through `state/`."""
