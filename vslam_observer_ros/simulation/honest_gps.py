"""Receivers that do not lie, but are as poor as real ones can be."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Measurement
from vslam_observer_ros.simulation.bad_sensors import edited, without
from vslam_observer_ros.simulation.sensors import Simulation, seconds

KINDS = (
    "wanders",
    "settles",
    "steps",
    "gains RTK",
    "is late",
    "is slow",
    "has no velocity",
    "understates its error",
)
_RTK_SIGMA = np.array([0.02, 0.02, 0.04])  # metres
_MEMORY = 20.0  # seconds over which a receiver's worst error counts as its present one


def poor(
    items: list[Measurement], kind: str, simulation: Simulation, rng: np.random.Generator
) -> list[Measurement]:
    """Returns the measurements with a receiver of one of the ``KINDS``, of a random size."""
    duration, angle = simulation.scenario.duration, rng.uniform(0.0, math.tau)
    direction = np.array([math.cos(angle), math.sin(angle), rng.uniform(-0.5, 0.5)])
    start = rng.uniform(0.1, 0.6) * duration
    match kind:
        case "wanders":  # by up to 7 m, and turning back after some 20 s
            knots = np.arange(0.0, duration + 20.0, 10.0)
            path = CubicSpline(knots, rng.normal(0.0, rng.uniform(1.5, 4.0), (len(knots), 3)))
            return _shifted(items, path)
        case "settles":  # from multipath at the launch site
            size, span = rng.uniform(6.0, 15.0), (start, start + rng.uniform(10.0, 30.0))
            return _shifted(items, lambda t: size * np.interp(t, span, (1.0, 0.0)) * direction)
        case "steps":  # as satellites change
            size, end = rng.uniform(3.0, 9.0), start + rng.uniform(3.0, duration)
            return _shifted(items, lambda t: size * (start <= t < end) * direction)
        case "gains RTK":

            def fixed(fix: Fix) -> Fix:
                place = rng.normal(simulation.flight.position(np.array(seconds(fix))), _RTK_SIGMA)
                geodetic = geodesy.from_level(place, simulation.origin)
                return replace(fix, geodetic=geodetic, sigma=_RTK_SIGMA)

            return edited(items, Fix, fixed, start, start + rng.uniform(10.0, duration))
        case "is late":  # and stamped on arrival
            delay, jitter = rng.uniform(0.1, 0.3), rng.uniform(0.0, 0.08)

            def late(item: Fix | GpsVelocity) -> Fix | GpsVelocity:
                by = delay + rng.uniform(-jitter, jitter)
                return replace(item, stamp=item.stamp + round(by * SECOND))

            return edited(items, (Fix, GpsVelocity), late)
        case "is slow":  # one fix a second
            gps = Fix, GpsVelocity
            return edited(items, gps, lambda m: m if seconds(m) % 1.0 < 0.2 - 1e-3 else None)
        case "has no velocity":
            return without(items, GpsVelocity)
        case _:
            share = rng.uniform(0.2, 0.5)
            return edited(items, Fix, lambda m: replace(m, sigma=share * m.sigma))


def _shifted(items: list[Measurement], error: Callable[[float], Array]) -> list[Measurement]:
    def shift(fix: Fix) -> Fix:
        return replace(fix, geodetic=geodesy.to_geodetic(error(seconds(fix)), fix.geodetic))

    return edited(items, Fix, shift)


def receiver_errors(
    items: list[Measurement], simulation: Simulation, times: Array
) -> tuple[Array, Array]:
    """Returns the receiver's worst error in the 20 s before each time, in metres.

    The second result says whether the newest fix was then within three stated deviations.
    """
    fixes = [item for item in items if isinstance(item, Fix)]
    t = np.array([seconds(fix) for fix in fixes])
    places = geodesy.to_level(np.array([fix.geodetic for fix in fixes]), simulation.origin)
    errors = norm(places - simulation.flight.position(t))
    ages = times[:, None] - t
    worst = np.where((ages > -1.0) & (ages < _MEMORY), errors, 0.0).max(axis=1)
    newest = np.maximum(t.searchsorted(times) - 1, 0)
    stated = np.array([np.inf if fix.sigma is None else fix.sigma[0] for fix in fixes])
    return worst, (errors < 3.0 * stated)[newest]
