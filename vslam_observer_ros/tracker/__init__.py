"""Images to bearings."""
