"""Parses the command line. Each command's module is imported only when it is run."""

import argparse
import importlib
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

from vslam_observer_ros import __version__
from vslam_observer_ros.errors import InputError, printable
from vslam_observer_ros.parameters.values import outage
from vslam_observer_ros.simulation.scenario import FAULTS, KINDS, Scenario

# What the commands need beyond the nodes' own, by module.
_NEEDED = {"dateutil": "python-dateutil"} | {
    name: name
    for name in [
        "av",
        "gtsam",
        "lz4",
        "matplotlib",
        "mcap",
        "plotly",
        "pymavlink",
        "pyulog",
        "rasterio",
        "rosbags",
        "scipy",
        "tqdm",
        "zstandard",
    ]
}


def _number(low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= float(text) <= high:
            raise argparse.ArgumentTypeError(f"must be from {low:g} to {high:g}")
        return float(text)

    return number


def _whole(low: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < low:
            raise argparse.ArgumentTypeError(f"must be at least {low}")
        return int(text)

    return whole_number


def _outage(text: str) -> tuple[float, float]:
    try:
        return outage(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _size(text: str) -> tuple[int, int]:
    width, _, height = text.partition("x")
    if not all(
        side.isdigit() and 64 <= int(side) <= 4096 and int(side) % 2 == 0
        for side in (width, height)
    ):
        raise argparse.ArgumentTypeError("must be like 640x480, with even sides from 64 to 4096")
    return int(width), int(height)


def _add_parameters(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--params", type=Path, metavar="FILE", help="parameter file, as for the nodes")
    add("--preset", default="", metavar="NAMES", help="presets to apply first, separated by commas")
    add(
        "--namespace", metavar="NAME", help="whose sections to take from a file of several aircraft"
    )


def _add_recording(parser: argparse.ArgumentParser, count: str | None = None) -> None:
    add = parser.add_argument
    add(
        "recording",
        type=Path,
        nargs=count,
        help="a bag, a KITTI drive, a EuRoC data set or a video",
    )
    add("more", type=Path, nargs="*", help="the later files of a video that the camera split")
    _add_parameters(parser)
    add("--imagery", metavar="PATH", help="pictures of the ground; sets map.imagery")
    add("--start", metavar="LAT,LON", help="where it begins, if there is no GPS; sets map.start")
    add("--calibration", metavar="FILE", help="calibration file; sets camera.calibration")
    add(
        "--telemetry",
        type=Path,
        metavar="FILE",
        help="for a video: its .srt, .csv, PX4 .ulg or ArduPilot .bin",
    )
    add(
        "--columns",
        metavar="HEADING=MEANING[UNIT],...",
        help="what the columns of a CSV log mean; sets telemetry.columns",
    )
    add(
        "--video-start",
        type=_number(-1e6, 1e6),
        metavar="SECONDS",
        help="of the first frame in the log; by default it is measured",
    )
    topics = parser.add_argument_group("where a recording has several ('none' leaves one out)")
    for role in ("image", "camera-info", "imu", "accel", "fix", "velocity", "baro", "odometry"):
        topics.add_argument(f"--{role}", default="", metavar="TOPIC")


def _add_output(parser: argparse.ArgumentParser, default: str | None) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        required=default is None,
        default=default,
        metavar="DIR",
        help="where to write",
    )
    parser.add_argument("--force", action="store_true", help="replace an earlier result")


def _add_flight(parser: argparse.ArgumentParser, duration: float) -> None:
    add = parser.add_argument
    add("--kind", choices=KINDS)
    add("--seed", type=_whole(0))
    add("--duration", type=_number(2, 7200), help="seconds (%(default)g)")
    add("--height", type=_number(0.5, 5000), help="metres above the mean ground (%(default)g)")
    add("--rate", type=_number(2, 240), help="frames a second (%(default)g)")
    add("--size", type=_size, metavar="WxH", help="of the images, such as 640x480")
    add("--tilt", type=_number(0, 90), help="degrees that the camera looks down (%(default)g)")
    add("--bank", type=_number(0, 60), help="most that a fixed wing banks (%(default)g)")
    add("--calm", action="store_true", help="no gusts")
    add("--fisheye", action="store_true", help="an equidistant lens of 122 degrees")
    add("--photo", type=Path, metavar="FILE", help="a photograph for the ground")
    add("--clock-error", type=_number(-2, 2), help="seconds by which image stamps are late")
    add("--mount-error", type=_number(0, 180), help="degrees by which the stated mount is wrong")
    add("--gimbal", action="store_true", help="a level camera with GPS positions, and no IMU")
    add("--faults", metavar="NAMES", help=f"separated by commas, of {', '.join(FAULTS)}")
    parser.set_defaults(**asdict(Scenario(duration=duration)) | {"faults": ""})


def build_parser() -> argparse.ArgumentParser:
    """The whole command line."""
    parser = argparse.ArgumentParser(
        prog="vslam-observer", description="Monocular visual SLAM for UAVs, offline."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    run = command("run", "estimate the trajectory and the map of a recording")
    _add_recording(run)
    _add_output(run, None)
    run.add_argument(
        "--gps-outage", type=_outage, metavar="FROM:TO", help="withhold GPS over these seconds"
    )
    run.add_argument(
        "--no-smooth", action="store_true", help="leave out the solve of the whole flight"
    )
    run.add_argument(
        "--mcap", action="store_true", help="also write flight.mcap, for Foxglove and RViz"
    )
    run.add_argument("--map", metavar="PATH", help="start with an earlier run's map; sets map.load")
    run.add_argument(
        "--truth", type=Path, metavar="FILE", help="a TUM trajectory to report errors against"
    )

    _add_recording(command("check", "say whether a recording is usable, and what to change"), "?")

    calibrate = command("calibrate", "find the lens, the mount and the clock from a flight")
    _add_recording(calibrate)
    _add_output(calibrate, None)

    locate = command("locate", "say where a pixel of a finished run lies on the ground")
    locate.add_argument("run", type=Path, help="its folder")
    locate.add_argument("time", type=float, help="seconds from the start, as in the report")
    locate.add_argument(
        "--stamp", action="store_true", help="the time is a stamp, as trajectory.tum has them"
    )
    locate.add_argument("x", type=float, help="pixels from the left")
    locate.add_argument("y", type=float, help="pixels from the top")

    preflight = command("preflight", "check the running nodes and the autopilot, on the ground")
    _add_parameters(preflight)
    preflight.add_argument("--route", default="", help="as in the launch; sets output.route")
    preflight.add_argument(
        "--autopilot-params",
        type=Path,
        metavar="FILE",
        help="as the ground station saves them; by default MAVROS is asked",
    )
    preflight.add_argument(
        "--seconds", type=_number(1, 600), default=5.0, help="to listen for (%(default)g)"
    )

    demo = command("demo", "simulate a flight that loses GPS half way, run it and report")
    _add_output(demo, "out/demo")
    _add_flight(demo, 60.0)

    simulate = command("simulate", "write a simulated flight with its truth")
    _add_output(simulate, None)
    _add_flight(simulate, Scenario.duration)
    simulate.add_argument(
        "--format",
        choices=("mcap", "sqlite3", "disco"),
        default="mcap",
        help="a rosbag2, or a Parrot Disco's MP4",
    )

    paper = command("paper", "redo the paper's simulation and its flight, and draw their figures")
    _add_recording(paper, "?")
    for name, text, value in ("k", "bearing", 5.0), ("alpha", "depth", 500.0):
        paper.add_argument(
            f"--{name}",
            type=float,
            default=value,
            help=f"the simulation's {text} gain (%(default)g)",
        )
    paper.add_argument(
        "--first-depth", type=float, default=10.0, help="in the simulation (%(default)g m)"
    )
    paper.add_argument(
        "--duration",
        type=_number(5, 600),
        default=60.0,
        help="of a simulated flight (%(default)g s)",
    )
    _add_output(paper, "out/paper")
    paper.add_argument("--seed", type=_whole(0), default=0)

    bench = command("bench", "run benchmarks, and write their sections of the page of figures")
    bench.set_defaults(default_of=bench.get_default)
    bench.add_argument("suites", nargs="*", metavar="SUITE", help="name none to see the list")
    bench.add_argument("--suite", nargs="+", default=[], help="another way to name the suites")
    bench.add_argument(
        "--page",
        type=Path,
        default=Path("docs/figures.md"),
        metavar="FILE",
        help="the page to write into; its other sections stay (%(default)s)",
    )
    bench.add_argument(
        "--seeds", type=_whole(1), default=5, help="flights of each kind (%(default)s)"
    )
    bench.add_argument(
        "--first-seed",
        type=_whole(0),
        default=100,
        help="lower seeds were used for tuning (%(default)s)",
    )
    bench.add_argument(
        "--data",
        type=Path,
        default=Path("../shared/data"),
        metavar="DIR",
        help="the real recordings (%(default)s)",
    )
    for kind in ("copter", "plane"):
        bench.add_argument(
            f"--{kind}", type=Path, metavar="FILE", help=f"ArduPilot's ardu{kind}, built for SITL"
        )
    bench.add_argument("--px4", type=Path, metavar="FILE", help="PX4's bin/px4, built for SITL")
    bench.add_argument(
        "--events",
        nargs="+",
        default=[],
        help="for the sitl suite, such as dragged; all by default",
    )
    bench.add_argument(
        "--out", type=Path, default=Path("out/bench"), metavar="DIR", help="for logs (%(default)s)"
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if "--start" in words[:-1]:  # or a southern latitude would be taken for an option
        k = words.index("--start")
        words[k : k + 2] = [f"--start={words[k + 1]}"]
    arguments = build_parser().parse_args(words)
    try:
        command = importlib.import_module(f"vslam_observer_ros.cli.{arguments.command}")
        return int(command.main(arguments))
    except InputError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        return 1
    except ModuleNotFoundError as error:
        if not (
            missing := [package for module, package in _NEEDED.items() if not find_spec(module)]
        ):
            raise
        print(
            f"error: {error.name} is missing; install {' '.join(missing)} as docs/install.md says",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
