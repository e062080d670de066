"""Says which machine and which code a figure comes from, without naming a host or a path."""

import os
import platform
import re
import subprocess
from pathlib import Path

from vslam_observer_ros import __version__

_PACKAGE = Path(__file__).resolve().parents[1]


def machine() -> str:
    """Returns the CPU's model, the cores that this process may use, and Python's version."""
    # An ARM kernel names no CPU model, but a Raspberry Pi's names the board.
    model = re.search(r"^(?:model name|Model)\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.M)
    cpu, cores = model[1] if model else platform.machine(), len(os.sched_getaffinity(0))
    python = ".".join(platform.python_version_tuple()[:2])
    return f"{cpu} with {cores} core{'s' * (cores > 1)} and Python {python}"


def commit(package: Path = _PACKAGE) -> str:
    """Returns the commit of the package's source, or its version if git does not track it."""

    def git(*words: str) -> str:
        command = ["git", "-C", str(package), *words]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    try:
        git("ls-files", "--error-unmatch", "__init__.py")  # it may lie in another project's folder
        changed = git("status", "--porcelain", "--", ".", "../config")
        name = git("rev-parse", "--short=7", "HEAD")
    except (OSError, subprocess.CalledProcessError):
        return f"version {__version__}"
    return f"commit {name} with uncommitted changes" if changed else f"commit {name}"
