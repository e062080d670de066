"""Monocular visual SLAM for UAVs with an equivariant observer.

The supported interfaces are the command, the nodes, their files and ``api``. The rest is internal.
"""

import os

__version__ = "0.1.0"

# The matrices here are small, and idle BLAS threads spin. This must precede NumPy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
