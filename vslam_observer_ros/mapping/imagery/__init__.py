"""Finds the aircraft on georeferenced pictures of the ground; see docs/imagery.md."""
