"""report.html: one page that needs no network, in which a user can move through the flight."""
