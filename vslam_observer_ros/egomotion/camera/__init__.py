"""What bearings tell the filter."""
