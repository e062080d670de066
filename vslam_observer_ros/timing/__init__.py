"""The order of each stream's stamps, and the offsets between the streams' clocks."""
