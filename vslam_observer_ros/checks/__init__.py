"""Finds what is wrong with a rig, and says how to mend it."""
