"""The map: its point cloud, the places that can be recognised, and the user's imagery."""
