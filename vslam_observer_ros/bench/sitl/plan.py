"""What to fly in an autopilot's simulator, and how to fly it apart from everything else."""

import json
import shutil
import subprocess
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

# The simulator listens on every interface, so it is given none but loopback. The flight also has
# shared memory of its own, and none of its programs outlives it.
_ISOLATED = (
    *("unshare", "--map-root-user", "--net", "--mount", "--pid", "--fork", "--kill-child"),
    "--mount-proc",
    *("sh", "-c", 'ip link set lo up && mount -t tmpfs tmpfs /dev/shm && exec "$@"', "sh"),
)


@dataclass(frozen=True)
class Plan:
    """One flight. The seed gives the ground, the wind, the course, the mount and the receiver."""

    binary: str
    kind: str  # copter, plane or px4
    event: str
    seed: int
    plain: bool = False  # whether the autopilot flies on GPS alone, with its default settings
    busy_loops: int = 0  # programs that compete with the nodes for one core

    @property
    def preset(self) -> str:
        """Our preset for this autopilot."""
        return "px4" if self.kind == "px4" else "mavros"

    def fly(self, out: Path) -> dict[str, float]:
        """Returns the figures, or none if the flight failed. Its logs stay under ``out``."""
        name = f"{self.kind}-{self.event}-{self.seed}{'-plain' * self.plain}"
        folder = (out / "sitl" / name).resolve()
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        flight = sys.executable, "-m", "vslam_observer_ros.bench.sitl.flight"
        command = [*_ISOLATED, *flight, json.dumps(asdict(self))]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if not (figures := folder / "figures.json").exists():  # DDS may crash as the flight exits
            cause = (done.stderr.strip().splitlines() or ["it was killed"])[-1]
            print(f"the flight in {folder} did not finish: {cause}", file=sys.stderr)
            return {}
        return dict(json.loads(figures.read_text()))
