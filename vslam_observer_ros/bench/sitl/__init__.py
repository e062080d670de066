"""A closed loop: ArduPilot's simulator flies on our output, through MAVROS and the three nodes."""
