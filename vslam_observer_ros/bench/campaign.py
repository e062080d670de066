"""Whether any pose misleads when several things go wrong at once."""

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.simulation.campaign import BRIEF, Score, draw, fly_trial

_FLIGHTS = 1000
_GROSS, _HOME = 30.0, 5.0  # metres: of a misleading pose, and at the end of a sound flight
_TOO_CAUTIOUS = 10.0  # times the worst error


def _score(seed: int) -> Score:
    return fly_trial(draw(seed))[1]


def _row(name: str, scores: list[Score]) -> list[str | int | float]:
    finals = [s.final_error for s in scores if s.final_error is not None]
    usable = sum(s.usable for s in scores)
    return [
        name,
        len(scores),
        sum(s.misled_for > BRIEF for s in scores),
        sum(s.misled_by > _GROSS for s in scores),
        f"{100 * usable / sum(s.poses for s in scores):.1f}",
        f"{100 * usable / sum(s.frames for s in scores):.1f}",
        sum(s.caution > _TOO_CAUTIOUS for s in scores),
        f"{sum(final > _HOME for final in finals)} of {len(finals)}",
    ]


def campaign(setup: Setup) -> str:
    """Several faults at once (simulated).

    These are 1,000 flights of a minute at 10 Hz, with a random route, rig and
    [mode](design.md#egomotion). Each has two to four faults at random times, drawn from 18 faults
    of GPS, the IMU, the camera, the barometer and the nodes. Images are rendered for 3 % of the
    flights, and the rest have simulated bearings. The faults that
    [cannot be caught](health.md#what-is-assumed) are left out.

    The columns count flights, except for the two shares. A pose is usable if it is not `lost`. A
    flight is too cautious if its 3σ reached ten times its worst error. "Did not recover" counts
    those that ended `lost` or over 5 m off, of the flights with no fault in their last 10 s. The
    command also prints each failed flight with its seed.
    """
    seeds = range(setup.seeds[0], setup.seeds[0] + _FLIGHTS)
    flown = list(zip(map(draw, seeds), in_parallel(_score, seeds), strict=True))
    modes = sorted({trial.mode for trial, _ in flown})
    rows = [_row(mode, [s for trial, s in flown if trial.mode == mode]) for mode in modes]
    header = [
        "Mode", "Flights", f"Misled for over {BRIEF:g} s", f"Misled by over {_GROSS:g} m",
        "Usable poses (%)", "Frames with a usable pose (%)", "Too cautious", "Did not recover",
    ]  # fmt: skip
    for trial, s in flown:
        if s.misled_for > BRIEF or s.misled_by > _GROSS or (s.final_error or 0.0) > _HOME:
            print(f"{trial}: misled for {s.misled_for:.1f} s, by {s.misled_by:.0f} m")
    scores = [s for _, s in flown]
    return (
        f"{table(header, [*rows, _row('all', scores)])}\n"
        f"The worst misleading pose was {max(s.misled_by for s in scores):.0f} m off.\n"
    )
