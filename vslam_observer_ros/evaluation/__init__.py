"""Metrics, and the run of a recording with its result files."""
