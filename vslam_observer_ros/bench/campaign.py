"""Whether any pose misleads when several things go wrong at once."""

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.simulation.campaign import (
    BRIEF,
    DURATION,
    Score,
    draw,
    draw_honest,
    fly_trial,
)

_FLIGHTS, _HONEST_FLIGHTS = 1000, 300
_GROSS, _HOME = 30.0, 5.0  # metres: of a misleading pose, and at the end of a sound flight


def _score(seed: int) -> Score:
    return fly_trial(draw(seed))[1]


def _row(name: str, scores: list[Score]) -> list[str | int | float]:
    finals = [s.final_error for s in scores if s.final_error is not None]
    usable = sum(s.usable for s in scores)
    return [
        name,
        len(scores),
        sum(s.misled_for > BRIEF or not s.poses for s in scores),
        sum(s.misled_by > _GROSS for s in scores),
        f"{100 * usable / sum(s.poses for s in scores):.1f}",
        f"{100 * usable / sum(s.frames for s in scores):.1f}",
        f"{sum(final > _HOME for final in finals)} of {len(finals)}",
    ]


def campaign(setup: Setup) -> str:
    """Several faults at once (simulated).

    These are 1,000 flights of a minute at 10 Hz, with a random route, rig and
    [mode](design.md#egomotion). Each has two to four faults that may begin in any second, drawn
    from a rehearsal and 18 faults of GPS, the IMU, the camera, the barometer and the nodes. Images
    are rendered for 3 % of the flights, and the rest have simulated bearings. Drags that are
    [too slow to be caught](health.md#what-cannot-be-caught) are left out, and so are the poses for
    which every fix so far was false.

    The columns count flights, except for the two shares. A flight with no poses counts as misled.
    A pose is usable if it is not `lost`. "Did not recover" counts those that ended `lost` or over
    5 m off, of the flights with no fault in their last 10 s. The command also prints each failed
    flight with its seed.
    """
    seeds = range(setup.seeds[0], setup.seeds[0] + _FLIGHTS)
    flown = list(zip(map(draw, seeds), in_parallel(_score, seeds), strict=True))
    modes = sorted({trial.mode for trial, _ in flown})
    rows = [_row(mode, [s for trial, s in flown if trial.mode == mode]) for mode in modes]
    header = [
        "Mode", "Flights", f"Misled for over {BRIEF:g} s", f"Misled by over {_GROSS:g} m",
        "Usable poses (%)", "Frames with a usable pose (%)", "Did not recover",
    ]  # fmt: skip
    for trial, s in flown:
        if s.misled_for > BRIEF or s.misled_by > _GROSS or (s.final_error or 0.0) > _HOME:
            print(f"{trial}: misled for {s.misled_for:.1f} s, by {s.misled_by:.0f} m")
    scores = [s for _, s in flown]
    return (
        f"{table(header, [*rows, _row('all', scores)])}\n"
        f"The worst misleading pose was {max(s.misled_by for s in scores):.0f} m off.\n"
    )


def _honest_score(seed: int) -> Score:
    return fly_trial(draw_honest(seed))[1]


def honest(setup: Setup) -> str:
    """Poor receivers that do not lie (simulated).

    These are 300 flights like those with [several faults](#campaign), but with sound sensors. The
    receiver has up to three of these traits: it wanders by several metres, settles from an error of
    up to 15 m, steps by up to 9 m, gains and loses RTK, is up to 0.4 s late, gives one fix a
    second, gives no velocity, or states as little as a fifth of its error.

    A pose does harm if it is `lost`, or over 3 m worse than the receiver has been in the last 20 s.
    A fix is wrongly refused if it lay within three of its stated deviations. A pose misleads here
    when the receiver itself is further off than the protection radius. The radius is the median
    over the flights whose receiver has none of the traits.
    """
    seeds = range(setup.seeds[0], setup.seeds[0] + _HONEST_FLIGHTS)
    flown = list(zip(map(draw_honest, seeds), in_parallel(_honest_score, seeds), strict=True))
    rows = []
    for mode in [*sorted({trial.mode for trial, _ in flown}), "all"]:
        chosen = [(trial, s) for trial, s in flown if mode in (trial.mode, "all")]
        scores = [s for _, s in chosen]
        rows.append([
            mode,
            len(scores),
            sum(s.harmed_for > BRIEF for s in scores),
            f"{100 * np.mean([s.wrongly_refused_for for s in scores]) / DURATION:.2f}",
            sum(s.misled_for > BRIEF for s in scores),
            float(np.median([s.protection for trial, s in chosen if not trial.receiver])),
        ])  # fmt: skip
    for trial, s in flown:
        if s.harmed_for > BRIEF or s.wrongly_refused_for:
            print(f"{trial}: harm for {s.harmed_for:.1f} s")
    header = [
        "Mode", "Flights", f"Did harm for over {BRIEF:g} s", "Wrongly refused (% of the time)",
        f"Misled for over {BRIEF:g} s", "Protection radius with nothing wrong (m)",
    ]  # fmt: skip
    return table(header, rows)
