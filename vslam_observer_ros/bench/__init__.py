"""Measures the figures in the docs. Each suite returns Markdown."""
