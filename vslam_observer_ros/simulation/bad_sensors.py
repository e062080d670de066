"""Sensors that fail, between two times of a simulated flight."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import unit
from vslam_observer_ros.measurements import Bearings, Frame, Imu, Measurement, Pressure
from vslam_observer_ros.simulation.bad_gps import Items
from vslam_observer_ros.simulation.sensors import seconds
from vslam_observer_ros.tracker.images import Picture

PICTURES = Frame, Bearings
_LINK_NOISE = 4.0  # grey levels that an analogue link adds to each frame
_TRACKED_NOISE = 0.12  # pixels, which that is to a tracker
_FRESH_IDS = 1 << 20  # more than a flight uses


def edited(
    items: Items,
    kind: Any,
    edit: Callable[[Any], Measurement | None],
    start: float = -math.inf,
    end: float = math.inf,
) -> list[Measurement]:
    """Applies ``edit`` to each item of a kind between two times. None removes the item."""
    result = (edit(m) if isinstance(m, kind) and start <= seconds(m) < end else m for m in items)
    return [item for item in result if item is not None]


def without(
    items: Items, kind: Any, start: float = -math.inf, end: float = math.inf
) -> list[Measurement]:
    """A stream is silent."""
    return edited(items, kind, lambda _: None, start, end)


def stuck_imu(items: Items, start: float, end: float) -> list[Measurement]:
    """One sample is repeated, with stamps that go on."""
    held: dict[type, Imu] = {}
    return edited(items, Imu, lambda m: replace(held.setdefault(Imu, m), stamp=m.stamp), start, end)


def clipped_imu(
    items: Items, gyro: float, accel: float, start: float, end: float
) -> list[Measurement]:
    """Each axis saturates at so many rad/s and m/s²."""

    def clip(m: Imu) -> Imu:
        force = None if m.accel is None else m.accel.clip(-accel, accel)
        return replace(m, gyro=m.gyro.clip(-gyro, gyro), accel=force)

    return edited(items, Imu, clip, start, end)


def stepped_barometer(items: Items, metres: float, start: float) -> list[Measurement]:
    """It reads that much higher from then on."""

    def step(m: Pressure) -> Pressure:
        height = geodesy.pressure_height(m.pascals) + metres
        return replace(m, pascals=geodesy.standard_pressure(height))

    return edited(items, Pressure, step, start)


def new_features(items: Items, start: float) -> list[Measurement]:
    """No simulated feature is followed across this time."""
    return edited(items, Bearings, lambda m: replace(m, ids=m.ids + _FRESH_IDS), start)


def black_picture(items: Items, start: float, end: float) -> list[Measurement]:
    """Frames come, and show nothing."""

    def black(m: Frame | Bearings) -> Frame | Bearings:
        if isinstance(m, Bearings):
            return m.emptied()
        return Frame.from_pixels(m.stamp, 0 * Picture(m).grey)

    return new_features(edited(items, PICTURES, black, start, end), end)


def frozen_picture(
    items: Items, rng: np.random.Generator, start: float, end: float
) -> list[Measurement]:
    """One picture is repeated with fresh noise, as on an analogue link."""
    held: dict[type, Any] = {}

    def repeat(m: Frame | Bearings) -> Frame | Bearings:
        first = held.setdefault(type(m), m)
        if isinstance(m, Bearings):
            noise = rng.normal(0.0, _TRACKED_NOISE * m.pixel_angle, first.directions.shape)
            return replace(first, stamp=m.stamp, directions=unit(first.directions + noise))
        grey = Picture(first).grey
        noisy = rng.normal(grey, _LINK_NOISE).clip(0, 255)
        return Frame.from_pixels(m.stamp, noisy.astype(np.uint8))

    return edited(items, PICTURES, repeat, start, end)
