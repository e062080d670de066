"""The ``vslam-observer`` command."""
