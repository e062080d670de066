"""A simulated flight as a Parrot Disco would film it: level video with metadata on each frame."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.recordings.parrot import metadata
from vslam_observer_ros.simulation.h264 import Encoder
from vslam_observer_ros.simulation.mp4 import write_mp4
from vslam_observer_ros.simulation.renderer import Renderer
from vslam_observer_ros.simulation.sensors import ORIGIN, START, Simulation
from vslam_observer_ros.trajectories.trajectory import Trajectory

_HORIZONTAL_FOV = 78.0
_LIVE = {"intra-refresh": "1", "slices": "5"}  # no key frames: a band of each picture is renewed
_GPS_RATE = 5.0
_BOOT = 100 * SECOND  # the capture clock at the first frame


class DiscoFlight:
    """The view keeps the aircraft's heading and a fixed tilt, whatever the wings do."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self._t, self._stamps = simulation.times(simulation.scenario.rate)
        self._aircraft = simulation.flight.rotation(self._t)
        tilt = math.radians(simulation.scenario.tilt)
        self._views = np.array([so3.from_rpy(0.0, tilt, so3.to_rpy(R)[2]) for R in self._aircraft])
        width, height = simulation.scenario.size
        vertical = 2 * math.degrees(
            math.atan(math.tan(math.radians(_HORIZONTAL_FOV / 2)) * height / width)
        )
        self.field_of_view = _HORIZONTAL_FOV, round(vertical, 2)

    def truth(self) -> Trajectory:
        """The view's true pose."""
        return Trajectory(
            np.array(self._stamps) - START + _BOOT,
            self.simulation.flight.position(self._t),
            self._views,
            self.simulation.origin,
        )

    def frames(self, live: bool = False) -> Iterator[tuple[bytes, bytes]]:
        """Each picture as H.264, with its metadata record. A ``live`` one comes in slices."""
        simulation, scenario = self.simulation, self.simulation.scenario
        camera = metadata.pinhole(*scenario.size, *self.field_of_view)
        renderer = Renderer(simulation.ground, camera, True, simulation.rng(5))
        encoder = Encoder(scenario.size, scenario.rate, crf="23", g="15", **_LIVE if live else {})

        def poses(t: Array) -> tuple[Array, Array]:
            views = self._views[self._t.searchsorted(t)]
            return views @ metadata.T_BODY_CAMERA[:3, :3], simulation.flight.position(t)

        for t, record in zip(self._t, self._records(), strict=True):
            yield encoder.encode(renderer.render(poses, t)), metadata.serialise(record)

    def write(self, path: Path) -> None:
        """Writes the MP4."""
        scenario = self.simulation.scenario
        tags = {metadata.FOV_KEY: "{:.2f},{:.2f}".format(*self.field_of_view)}
        write_mp4(path, self.frames(), scenario.size, scenario.rate, metadata.MIME_TYPE, tags)

    def _records(self) -> Iterator[metadata.Record]:
        """The autopilot's estimates: errors that change at 5 Hz, and a tilted horizon."""
        simulation, t, rng = self.simulation, self._t, self.simulation.rng(6)
        knots = np.arange(int(t[-1] * _GPS_RATE) + 2) / _GPS_RATE

        def between(errors: Array) -> Array:
            return np.column_stack([np.interp(t, knots, column) for column in errors.T])

        places = geodesy.to_geodetic(
            simulation.flight.position(t) + between(simulation.gps_errors(len(knots), _GPS_RATE)),
            ORIGIN,
        )
        velocities = simulation.flight.position(t, 1) + between(
            rng.normal(0.0, 0.1, (len(knots), 3))
        )
        skew = so3.exp(
            np.radians(
                rng.normal(0.0, (0.3, 0.3, 1.0)) + between(rng.normal(0.0, 0.03, (len(knots), 3)))
            )
        )
        for k, stamp in enumerate(self.truth().stamps.tolist()):
            yield metadata.Record(
                skew[k] @ self._views[k],
                skew[k] @ self._aircraft[k],
                places[k],
                velocities[k],
                stamp // 1000,
            )
