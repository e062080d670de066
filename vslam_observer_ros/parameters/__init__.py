"""Every setting, defined once for the nodes, the commands and the reference page."""
