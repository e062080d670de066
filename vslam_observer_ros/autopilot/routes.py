"""What each route asks of the autopilot's own parameters; docs/first-flight.md has the reasons."""

from collections.abc import Mapping
from dataclasses import dataclass, field

_DELAY_TOLERANCE = 30.0  # milliseconds


@dataclass(frozen=True)
class Route:
    """A name with alternatives, as ``A|B``, has changed between releases; the newest is first."""

    autopilot: str
    wanted: Mapping[str, float]
    delay: str = ""  # the parameter that takes our latency, in milliseconds
    optional: Mapping[str, float] = field(default_factory=dict)  # that older releases lack

    def faults(self, given: Mapping[str, float], latency: float | None) -> list[str]:
        """What to change, given the autopilot's parameters and our latency in milliseconds."""
        if (other := _maker(given)) and other != self.autopilot:
            return [f"these are {other}'s parameters, and this route is for {self.autopilot}"]
        faults = []
        for names, wanted in {**self.wanted, **self.optional}.items():
            name = _present(names, given)
            if name is None and names in self.wanted:
                faults.append(f"the autopilot has no {names.split('|')[0]}; it must be {wanted:g}")
            elif name and abs(given[name] - wanted) > 1e-3:
                faults.append(f"set {name} to {wanted:g}; it is {given[name]:g}")
        name = _present(self.delay, given)
        if name and latency is not None and abs(given[name] - latency) > _DELAY_TOLERANCE:
            faults.append(f"set {name} to {latency:.0f}, as measured; it is {given[name]:g}")
        return faults


def _present(names: str, given: Mapping[str, float]) -> str | None:
    return next((name for name in names.split("|") if name in given), None)


def _maker(given: Mapping[str, float]) -> str:
    prefixes = {name.partition("_")[0] for name in given}
    return "PX4" if "EKF2" in prefixes else "ArduPilot" if "EK3" in prefixes else ""


_SOURCE = {"POSXY": 6, "VELXY": 6, "VELZ": 6, "POSZ": 1, "YAW": 1}
# By ``topics.types`` and ``output.route``.
ROUTES = {
    ("standard", "gps_input"): Route(
        "ArduPilot",
        {"GPS2_TYPE|GPS_TYPE2": 14, "GPS_AUTO_SWITCH": 4, "GPS_PRIMARY": 1},
        "GPS2_DELAY_MS|GPS_DELAY_MS2",
    ),
    ("standard", "odometry"): Route(
        "ArduPilot",
        {"VISO_TYPE": 1, "EK3_SRC_OPTIONS": 0}
        | {f"EK3_SRC{k}_{name}": value for k in (2, 3) for name, value in _SOURCE.items()},
        "VISO_DELAY_MS",
    ),
    ("px4", "global_position"): Route(
        "PX4",
        {
            "EKF2_AGP0_CTRL|EKF2_AGP_CTRL": 1,
            "EKF2_AGP0_GATE|EKF2_AGP_GATE": 100,
            "EKF2_EV_CTRL": 4,
            "EKF2_GPS_CTRL": 5,
            "EKF2_HGT_REF": 0,
            "EKF2_GPS_P_NOISE": 10,
            "EKF2_GPS_V_NOISE": 2,
        },
        optional={"EKF2_AGP0_ID": 1},
    ),
    ("px4", "odometry"): Route("PX4", {"EKF2_EV_CTRL": 5}),
}
