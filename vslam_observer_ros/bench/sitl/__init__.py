"""A closed loop: an autopilot's own simulator flies on our output, through its real link."""
