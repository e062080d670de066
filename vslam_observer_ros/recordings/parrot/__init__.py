"""Parrot's video metadata, in files and in the live RTP stream."""
