"""Poses in time, and the errors between two such series."""
