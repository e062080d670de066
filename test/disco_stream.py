"""A simulated Disco flight, and its stream as RTP."""

import struct
from functools import cache

import numpy as np
from flights import simulation

from vslam_observer_ros.simulation.disco import DiscoFlight
from vslam_observer_ros.simulation.mp4 import nal_units

FLIGHT = {"size": (428, 240), "rate": 30.0, "tilt": 45.0}


def flight(duration):
    return DiscoFlight(simulation(duration=duration, **FLIGHT))


@cache
def datagrams(duration, live=False):
    """For each frame, its packets. The first and the last carry the metadata."""
    frames, sequence = [], 65_500
    for k, (picture, record) in enumerate(flight(duration).frames(live)):
        payloads = []
        for unit in nal_units(picture):
            parts = [unit[at : at + 1200] for at in range(1, len(unit), 1200)]
            flags = [0x80, *[0] * (len(parts) - 2), 0x40]
            fragments = (
                bytes([unit[0] & 0xE0 | 28, flag | unit[0] & 0x1F]) + part
                for flag, part in zip(flags, parts, strict=False)
            )
            payloads += fragments if len(parts) > 1 else [unit]
        frames.append([])
        for n, payload in enumerate(payloads):
            last, sequence = n == len(payloads) - 1, sequence + 1
            extension = record if n == 0 or last else b""
            header = struct.pack(
                ">BBHII",
                0x90 if extension else 0x80,
                96 | last << 7,
                sequence % 2**16,
                (k * 3000 - 9000) % 2**32,
                7,
            )
            frames[-1].append(header + extension + payload)
    return frames


def over_wifi(frames, loss=0.01):
    """Some packets lost, some repeated, some swapped."""
    rng = np.random.default_rng(0)
    for packets in frames:
        packets = [p for p in packets for _ in range(rng.choice(3, p=[loss, 0.98 - loss, 0.02]))]
        yield packets[::-1] if rng.random() < 0.1 and len(packets) < 8 else packets
