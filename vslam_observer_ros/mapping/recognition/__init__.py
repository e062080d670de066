"""Ground that was seen before: how it is kept, found again and stored."""
