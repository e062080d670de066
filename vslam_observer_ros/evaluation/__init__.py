"""Metrics, checks of a recording, result files and benchmarks."""
