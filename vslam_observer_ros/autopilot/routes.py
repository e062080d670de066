"""What each route needs of the autopilot's own parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

_DELAY_TOLERANCE = 30.0  # milliseconds
_GPS_LOCK = 8  # ArduPilot's arming check of that name
_SENSOR_CHECKS = 2 | 4 | 16  # its checks of the barometer, the compass and the IMU
_MOVING_BASELINE = 17, 18, 22, 23  # its types of receiver that work only as a pair
_POSITION_ERROR = 8  # the bit of EK3_GPS_CHECK for the errors that a receiver states
_MOST_HORIZONTAL, _MOST_VERTICAL = 5.0, 7.5  # metres that this check allows, at a scale of 100 %


@dataclass(frozen=True)
class Rule:
    """A parameter, the value to give it, and why.

    A name with alternatives, as ``A|B``, has changed between releases, and the newest is first.
    """

    names: str
    value: float
    reason: str
    also: Callable[[int], bool] | None = None  # says which other values will do

    def fault(self, given: Mapping[str, float]) -> str | None:
        """Returns what to change, if the autopilot has this parameter and its value is wrong."""
        name = _present(self.names, given)
        if name is None or abs(given[name] - self.value) < 1e-3:
            return None
        if self.also and self.also(round(given[name])):
            return None
        return f"set {name} to {self.value:.10g}; it is {given[name]:.10g}. {self.reason}"


@dataclass(frozen=True)
class Route:
    """The parameters that a user must set for a route, and those that must be left alone."""

    autopilot: str
    settings: tuple[Rule, ...]
    hazards: tuple[Rule, ...] = ()  # right by default, and absent from some releases
    delay: str = ""  # the parameter that takes our latency, in milliseconds
    lacking: str = ""  # why an autopilot may not have one of the settings

    def faults(self, given: Mapping[str, float], latency: float | None) -> list[str]:
        """Returns what to change, given the autopilot's parameters and our latency in ms."""
        if (other := _maker(given)) and other != self.autopilot:
            return [f"these are {other}'s parameters, and this route is for {self.autopilot}"]
        faults = [f for rule in (*self.settings, *self.hazards) if (f := rule.fault(given))]
        if absent := [r.names.split("|")[0] for r in self.settings if not _present(r.names, given)]:
            faults.append(f"the autopilot has no {', '.join(absent)}. {self.lacking}")
        name = _present(self.delay, given)
        if name and latency is not None and abs(given[name] - latency) > _DELAY_TOLERANCE:
            faults.append(f"set {name} to {latency:.0f}, as measured; it is {given[name]:g}")
        return faults

    def delay_name(self, given: Mapping[str, float]) -> str:
        """Returns the name that this autopilot has for the parameter of our latency."""
        return _present(self.delay, given) or self.delay.split("|")[0]


def faults_without_gps(given: Mapping[str, float], sigmas: tuple[float, float]) -> list[str]:
    """Returns what would keep ArduPilot from arming on our position alone.

    The ``sigmas`` are the horizontal and the vertical error that we state.
    """
    why = "ArduPilot will not arm while its own receiver has no fix, unless that check is off."
    skipped, checked = (round(given.get(name, 0)) for name in ("ARMING_SKIPCHK", "ARMING_CHECK"))
    rules = [
        Rule("ARMING_SKIPCHK", skipped | _GPS_LOCK, why),
        # The lowest bit stands for every check.
        Rule("ARMING_CHECK", (0x1FFFFE if checked & 1 else checked) & ~_GPS_LOCK, why),
    ]
    faults = [fault for rule in rules if (fault := rule.fault(given))]
    needed = 100.0 * max(sigmas[0] / _MOST_HORIZONTAL, sigmas[1] / _MOST_VERTICAL)
    is_checked = round(given.get("EK3_GPS_CHECK", _POSITION_ERROR)) & _POSITION_ERROR
    if is_checked and needed > given.get("EK3_CHECK_SCALE", 100.0):
        faults.append(
            f"we state an error of {sigmas[0]:.1f} m across and {sigmas[1]:.1f} m in height, which "
            "is too large for ArduPilot to set its origin. Measure the start better and lower "
            f"map.start_error, or raise EK3_CHECK_SCALE above {needed:.0f}."
        )
    return faults


def _present(names: str, given: Mapping[str, float]) -> str | None:
    return next((name for name in names.split("|") if name in given), None)


def _maker(given: Mapping[str, float]) -> str:
    prefixes = {name.partition("_")[0] for name in given}
    return "PX4" if "EKF2" in prefixes else "ArduPilot" if "EK3" in prefixes else ""


def _at_the_imu(names: str) -> tuple[Rule, ...]:
    """Returns the rules for a sensor's offset, whose names have ``{0}`` for the axis."""
    why = "Our position is already that of the body, so an offset would be counted twice."
    return tuple(Rule(names.format(axis), 0, why) for axis in "XYZ")


_ARDUPILOT = (
    Rule("AHRS_EKF_TYPE", 3, "The route is made for EKF3."),
    Rule(
        "ARMING_SKIPCHK",
        0,
        "It skips nearly every check before arming, as a value meant for ARMING_CHECK would.",
        lambda skipped: skipped & _SENSOR_CHECKS != _SENSOR_CHECKS,
    ),
)
_PX4 = (
    Rule("UXRCE_DDS_SYNCT", 1, "That puts PX4's stamps on this computer's clock."),
    Rule("EKF2_EV_QMIN", 0, "PX4 would drop our output when GPS fails.", lambda least: least < 2),
    Rule("EKF2_EV_DELAY", 0, "Our stamps already allow for the delay."),
    Rule("EKF2_EV_NOISE_MD", 0, "PX4 would ignore the error that we state."),
    *_at_the_imu("EKF2_EV_POS_{0}"),
)
_SOURCE = {"POSXY": 6, "VELXY": 6, "VELZ": 6, "POSZ": 1, "YAW": 1}
_FROM_GPS = "EKF3 would not take our output, which it hears as GPS."
_WEAK = "PX4's own receiver would outweigh us when it lies."
_SMALL_BOARD = "Boards with 1 MB of flash lack this route."
# By ``topics.types`` and the route.
ROUTES = {
    ("standard", "gps_input"): Route(
        "ArduPilot",
        (
            Rule("GPS2_TYPE|GPS_TYPE2", 14, "That makes us the second receiver."),
            Rule("GPS_AUTO_SWITCH", 4, "ArduPilot then uses the primary receiver if it has a fix."),
            Rule("GPS_PRIMARY", 1, "That makes the second receiver the primary one."),
        ),
        (
            *_ARDUPILOT,
            *_at_the_imu("GPS2_POS_{0}|GPS_POS2_{0}"),
            Rule(
                "EK3_AFFINITY",
                0,
                "With its lowest bit set, one core of EKF3 keeps to the receiver that may lie.",
                lambda bits: not bits & 1,
            ),
            Rule("EK3_SRC1_POSXY", 3, _FROM_GPS),
            Rule("EK3_SRC1_VELXY", 3, _FROM_GPS),
            Rule(
                "EK3_SRC1_YAW",
                1,
                "We take the place of the receiver that gives a heading, and give none.",
                lambda source: source in (0, 8),
            ),
            Rule(
                "GPS1_TYPE|GPS_TYPE",
                1,
                "A moving baseline needs the second receiver, whose place we take.",
                lambda kind: kind not in _MOVING_BASELINE,
            ),
        ),
        "GPS2_DELAY_MS|GPS_DELAY_MS2",
        _SMALL_BOARD,
    ),
    ("standard", "odometry"): Route(
        "ArduPilot",
        (
            Rule("VISO_TYPE", 1, "Type 2 would align us to a position that may be false."),
            Rule("EK3_SRC_OPTIONS", 0, "EKF3 would go on using the velocity of GPS."),
            *(
                Rule(f"EK3_SRC{k}_{name}", value, "Both source sets must select our output.")
                for k in (2, 3)
                for name, value in _SOURCE.items()
            ),
        ),
        (*_ARDUPILOT, *_at_the_imu("VISO_POS_{0}")),
        "VISO_DELAY_MS",
        _SMALL_BOARD,
    ),
    ("px4", "global_position"): Route(
        "PX4",
        (
            Rule("EKF2_AGP0_CTRL|EKF2_AGP_CTRL", 1, "That makes PX4 use our position."),
            Rule(
                "EKF2_AGP0_GATE|EKF2_AGP_GATE",
                100,
                "A narrower gate lets a lying receiver shut us out.",
                lambda gate: gate > 100,
            ),
            Rule("EKF2_EV_CTRL", 4, "That makes PX4 use our velocity."),
            Rule(
                "EKF2_GPS_CTRL",
                5,
                "PX4 keeps GPS for when we fail, but not its height. Add 8 for a dual antenna.",
                lambda bits: bits == 13,
            ),
            Rule("EKF2_HGT_REF", 0, "The height then comes from the barometer."),
            Rule("EKF2_GPS_P_NOISE", 10, _WEAK, lambda noise: noise > 10),
            Rule("EKF2_GPS_V_NOISE", 2, _WEAK, lambda noise: noise > 2),
        ),
        (
            *_PX4,
            Rule("EKF2_AGP0_ID", 1, "Reboot after that, and the other EKF2_AGP0 settings appear."),
            Rule("EKF2_AGP0_DELAY|EKF2_AGP_DELAY", 0, "Our stamps already allow for the delay."),
            Rule("EKF2_AGP0_NOISE|EKF2_AGP_NOISE", 1, _WEAK, lambda noise: noise <= 1),
        ),
        lacking="This route needs PX4 1.16 or later, and some boards' firmware leaves it out. "
        "From 1.18, set EKF2_AGP0_ID to 1 and reboot first.",
    ),
    ("px4", "odometry"): Route(
        "PX4", (Rule("EKF2_EV_CTRL", 5, "That makes PX4 use our position and velocity."),), _PX4
    ),
}
