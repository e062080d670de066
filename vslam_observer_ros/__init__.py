"""Monocular visual SLAM for UAVs with an equivariant observer.

The names in ``api.__all__`` are offered here; see docs/python.md. The modules are internal.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from vslam_observer_ros.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Imports on first use, so that a command or a node loads only what it needs."""
        if name[0].isupper() or name in ("load_parameters", "open_recording", "__all__"):
            return getattr(importlib.import_module(f"{__name__}.api"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
