"""Metrics of Prometheus and its exporters as reports."""
