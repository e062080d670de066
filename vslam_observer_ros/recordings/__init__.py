"""One reader a format, all yielding the same measurements in order of arrival."""
