"""The IMU's noise and its saturation, measured from its own samples."""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry.arrays import Array

_SLOWEST = 3.0  # Hz; below this the samples hold the aircraft's own motion
_VIBRATION = 6.0  # Hz; above this a turn in the gyro is not one that the camera shares
_RAIL_HITS = 5  # samples with the very same extreme
_LOWEST_RAILS = np.repeat([0.08, 3.0], 3)  # rad/s and m/s²
_NOISY = 12.0  # least steps of the sensor, from which rounding does not make samples alike
_RESIDUE = 1e-6  # a smaller step is not the sensor's: turning its axes, as MAVROS does, leaves such


@dataclass
class ImuNoise:
    """White noise makes a random walk. A motor's tone does not, even if it is aliased."""

    density: Array  # (6,) of the gyro and the accelerometer, squared
    wobble: Array  # (3,) variance of the attitude that the tones leave
    jitter: float  # variance of one gyro sample about a smooth rate


def measure_noise(samples: Array, period: float) -> ImuNoise:
    """From the spectrum of (n, 6) recent samples: its floor, and the peaks above that."""
    changes = np.diff(samples, axis=0)  # so that slow, large motion does not leak
    taper = np.hanning(len(changes) + 2)[1:-1]
    frequency = np.fft.rfftfreq(len(changes), period)
    band = frequency >= min(_SLOWEST, 0.6 * frequency[-1])
    frequency = frequency[band, None]
    power = np.abs(np.fft.rfft(changes * taper[:, None], axis=0)[band]) ** 2
    power *= period / (taper @ taper) / (2.0 * np.sin(np.pi * frequency * period)) ** 2
    # The power in a bin is exponential, with this median for a mean of one.
    density = np.median(power, axis=0) / np.log(2.0)
    bin_width = 2.0 / (len(changes) * period)  # both signs of frequency
    peaks = np.maximum(power - 3.0 * density, 0.0)[:, :3] * (frequency > _VIBRATION)
    wobble = (peaks / (2.0 * np.pi * frequency) ** 2).sum(axis=0) * bin_width
    return ImuNoise(
        density, wobble, float(density[:3].mean() / period + peaks.sum() * bin_width / 3)
    )


def saturated(samples: Array) -> tuple[bool, bool]:
    """Whether the gyro, and the accelerometer, repeat an extreme that their noise would not."""
    size = np.abs(samples)
    peak = size.max(axis=0, initial=0.0)
    at_rail = ((size == peak).sum(axis=0) >= _RAIL_HITS) & (peak > _LOWEST_RAILS)
    if not at_rail.any():
        return False, False
    steps = np.diff(samples, axis=0)
    steps = steps[steps.any(axis=1)]  # a driver may repeat whole samples
    if len(steps) < len(samples) - _RAIL_HITS:
        return False, False

    def is_noisy(axes: slice) -> bool:
        sizes = np.abs(steps[:, axes])
        quantum = sizes.min(where=sizes > _RESIDUE, initial=np.inf)
        return bool(np.abs(np.diff(steps[:, axes], axis=0)).mean() > _NOISY * quantum)

    gyro, accel = (bool(at_rail[s].any()) and is_noisy(s) for s in (slice(0, 3), slice(3, 6)))
    return gyro, accel
