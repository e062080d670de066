"""Solves a finished flight as one factor graph; docs/smoothing.md describes it."""

ROUNDS = 8  # times that the graph is built and optimised, at most
