"""The IMU's noise, measured from its own samples."""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry.arrays import Array

_SLOWEST = 3.0  # Hz; below this the samples hold the aircraft's own motion
_VIBRATION = 6.0  # Hz; above this a turn in the gyro is not one that the camera shares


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
