"""Kafka's clients: their settings, the cluster, and reading from explicit offsets."""
