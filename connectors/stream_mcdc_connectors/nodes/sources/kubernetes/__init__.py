"""Kubernetes Node objects as reports."""
