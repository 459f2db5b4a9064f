"""The kernels of the stream learner: an incremental MGCPL on count tables."""
