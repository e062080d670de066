"""What to simulate. The command line reads its defaults here, so it imports nothing slow."""

from dataclasses import dataclass
from pathlib import Path

KINDS = ("fixed-wing", "multirotor", "hover", "spin", "rest")


@dataclass(frozen=True)
class Scenario:
    """What to fly. The sensors' noise is fixed; docs/accuracy.md lists it."""

    kind: str = "fixed-wing"
    seed: int = 0
    duration: float = 100.0
    height: float = 60.0
    bank: float = 30.0  # degrees, in a fixed wing's turns
    calm: bool = False  # no gusts, so nothing but the manoeuvres excites the sensors
    rate: float = 30.0
    size: tuple[int, int] = (640, 480)
    tilt: float = 70.0  # degrees below forward
    fisheye: bool = False
    colour: bool = True
    photo: Path | None = None
    clock_error: float = 0.0  # seconds by which image stamps are late, not declared
    mount_error: float = 0.0  # degrees, not declared
