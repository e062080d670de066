"""Keeps BLAS to one thread in the package's own programs.

The matrices here are small, so more threads gain nothing, and they spin while they wait for work.
A user's program keeps its threads: ``api`` limits them only while one of its calls runs.
"""

import os


def start_with_one_blas_thread() -> None:
    """Stops OpenBLAS from starting more threads. It must be called before NumPy is imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
