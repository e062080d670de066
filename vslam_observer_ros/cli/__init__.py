"""The ``vslam-observer`` command."""

from vslam_observer_ros.threads import start_with_one_blas_thread

start_with_one_blas_thread()
