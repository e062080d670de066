"""One flight's factor graph, which is built anew about each result until that has settled."""

from collections.abc import Callable

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, norm, transpose, unit
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.offline.solve import (
    ROUNDS,
    aiding,
    ground,
    overlays,
    revisits,
    steps,
    vision,
)
from vslam_observer_ros.offline.solve.calibration import Calibration, camera_of, lens_error, plain
from vslam_observer_ros.offline.solve.graph import (
    BAROMETER,
    BAROMETER_BIAS,
    CAMERA,
    GPS_BIAS,
    GPS_LAG,
    IMU_AXES,
    IMU_BIAS,
    LENS,
    MAP_BIAS,
    MOUNT,
    POINT,
    VELOCITY,
    Flight,
    Graph,
    State,
)
from vslam_observer_ros.offline.solve.inertial import AXES_SIGMAS, Inertial
from vslam_observer_ros.offline.solve.log import FlightLog
from vslam_observer_ros.offline.solve.tracks import Tracks, tracks_of

_SETTLED = 0.003  # the share of the scene's range by which a round may still move a keyframe
_BREAK = 12  # tracks from one keyframe to the next, below which they do not hold the two together
_FIRST_NOISE = 1.0  # pixels
# A track's errors are not independent, which matters most where no IMU checks the camera.
_LEAST_NOISE, _LEAST_NOISE_ALONE = 0.25, 0.5  # pixels
_NOISE_FACTOR = 1.5  # from the median miss of a view to a deviation; the fit absorbs a part
_UNNOTICED = 3.0  # seconds for which the live filter may miss that the scene moves
_STRAIGHT_DOWN = 0.94  # the cosine of 20°
_HELD = 1e-3  # the share of its prior's deviation that holds a value
_INLIER = 3.0  # deviations
_USUAL_RANGE = 50.0  # metres, where the live system has measured none
_SKEW_SIGMA = 1e-3  # pixels; no sensor's rows are skewed


class Problem:
    """The measurements of a flight, and the state that is fitted to them."""

    def __init__(self, log: FlightLog, prior: Calibration) -> None:
        assert log.camera
        self.log, self.prior, self._plain = log, prior, plain(log.camera)
        frames = log.frames[[keyframe.frame for keyframe in log.keyframes]]
        self.flight = Flight(frames, np.array([each.T_body_camera for each in log.keyframes]))
        self.sources, self._velocities = aiding.positions(log), aiding.velocities(log)
        self.inertial = Inertial(log, self.flight)
        tracks = tracks_of(log.keyframes)
        self.all_tracks = tracks.only(~self._left_to_the_imu()[tracks.keyframe])
        self.tracks = self.all_tracks.longest(len(frames))
        self.pixel = float(np.median([each.bearings.pixel_angle for each in log.keyframes]))
        self.noise = _FIRST_NOISE * self.pixel  # radians
        self.readout = prior.readout
        links = np.bincount(self.tracks.keyframe[self.tracks.linked], minlength=len(frames))[:-1]
        self.breaks = np.setdiff1d(np.flatnonzero(links < _BREAK), self.inertial.steps)
        self.revisits = 0  # pairs of keyframes that were matched
        self._ties: list[ground.Tie] = []
        self._guess = steps.first_guess(log.keyframes, self.flight, self.breaks)
        self.state = self._first_state()
        # A longer lens from higher up gives the same pictures, and noise would favour a short one.
        down = np.median(-self.state[CAMERA][:, 2, 2]) > _STRAIGHT_DOWN
        self.holds_focal = bool(down and not len(self.inertial.steps))

    def solve(self, on_round: Callable[[], None]) -> Graph:
        """Fits the state, and returns the last graph."""
        for _ in range(3):
            self._track_graph(rough=True, robust=False).optimise()
        self.state[VELOCITY] = self.speeds()
        self.inertial.place(self.state)
        least = _LEAST_NOISE if len(self.inertial.steps) else _LEAST_NOISE_ALONE
        for k in range(ROUNDS):
            on_round()
            before, known = self.state[CAMERA][:, :3, 3].copy(), len(self.state[POINT])
            if k == 2:
                self._find_readout()
                self._tie_the_ground()
            self._triangulate()
            if k:
                miss = np.median(self.views(self.tracks).misses(self.state[POINT]))
                self.noise = max(_NOISE_FACTOR * float(miss), least * self.pixel)
            graph = self._graph(np.where(self.tracks.point < known, vision.CAUCHY, vision.HUBER))
            graph.optimise()
            moved = norm(self.state[CAMERA][:, :3, 3] - before) * self.inverse_ranges()
            if k > 2 and moved.max() < _SETTLED:
                break
        self._triangulate()
        return self._graph(self._inliers())

    def lens(self) -> Array:
        """Returns the lens as a Calibration has it."""
        fx, fy, _, *others = self.state[LENS][0]
        return np.array([fx, fy / fx, *others])

    def lens_jacobian(self) -> Array:
        """Returns the Jacobian of that, by the lens as GTSAM has it."""
        fx, fy = self.state[LENS][0, :2]
        J = np.delete(np.eye(9), 2, axis=0)
        J[1, :2] = -fy / fx**2, 1.0 / fx
        return J

    def camera(self) -> Camera:
        """Returns the camera as the state has it."""
        return camera_of(self.lens(), self.prior.model, self._plain)

    def lens_error(self) -> Array:
        """Returns the same lens as a correction to the tracker's bearings."""
        assert self.log.camera
        return lens_error(self.camera(), self.log.camera)

    def rays(self, bearings: Array) -> Array:
        """Returns the tracker's bearings as they are through that camera."""
        return self.camera().bearings(self._plain.pixels(bearings)) if len(bearings) else bearings

    def speeds(self) -> Array:
        """Returns the velocity at each keyframe."""
        speeds = np.gradient(self.state[CAMERA][:, :3, 3], self.flight.times, axis=0)
        if VELOCITY in self.state:
            speeds[self.inertial.keyframes] = self.state[VELOCITY][self.inertial.keyframes]
        return speeds

    def twists(self) -> Array:
        """Returns the camera's twist at each keyframe."""
        rates, rows = self.flight.frames["twist"][:, :3].astype(float), self.inertial.keyframes
        if len(rows) and not self.log.gimbal:
            R_body_camera = self.flight.mounted(self.state)[0][rows]
            rates[rows] = apply(transpose(R_body_camera), self.inertial.rates(self.state))
        return np.hstack([rates, apply(transpose(self.state[CAMERA][:, :3, :3]), self.speeds())])

    def inverse_ranges(self) -> Array:
        """Returns that of each keyframe's scene, as the live system had it."""
        live = self.flight.frames["inverse_range"].astype(float)
        return np.where(live > 0.0, live, 1.0 / _USUAL_RANGE)

    def views(
        self, tracks: Tracks, points: Array | None = None, readout: float | None = None
    ) -> vision.Views:
        """Returns some tracks as the state sees them."""
        rays, twists = self.rays(tracks.bearing), self.twists()[tracks.keyframe]
        inverse = self.inverse_ranges()[tracks.keyframe]
        points = self.state[POINT] if tracks is self.tracks else points
        if points is not None and len(points) == len(tracks.first):
            inverse = 1.0 / norm(points[tracks.point] - self.state[CAMERA][tracks.keyframe, :3, 3])
        sweep = cross(twists[:, :3], rays) + inverse[:, None] * twists[:, 3:]
        delays = tracks.row * (self.readout.value if readout is None else readout)
        return vision.Views(tracks, self.state, self.camera(), unit(rays + delays[:, None] * sweep))

    def grounds(self) -> dict[int, ground.Ground]:
        """Returns the ground of each keyframe that sees any."""
        views, points = self.views(self.tracks), self.state[POINT]
        worst = np.maximum.reduceat(views.misses(points), self.tracks.first)
        sound = (views.parallax(points) > vision.LEAST_PARALLAX) & (worst < _INLIER * self.noise)
        return ground.grounds(self.tracks, points, sound, self.state[CAMERA])

    def sights(self, grounds: dict[int, ground.Ground]) -> list[ground.Sight]:
        """Returns the keypoints of each keyframe that has some, laid on its ground."""
        sights = []
        for k, under in grounds.items():
            if (keypoints := self.log.keyframes[k].keypoints) and len(keypoints.directions):
                rays = self.rays(keypoints.directions) @ self.state[CAMERA][k, :3, :3].T
                sights.append(ground.sight(keypoints, under, rays))
        return [each for each in sights if each]

    def _left_to_the_imu(self) -> Array:
        """Returns which keyframes look at a scene that moves, such as water, and have an IMU."""
        times = self.flight.times
        moving = times[[keyframe.flowing for keyframe in self.log.keyframes]]
        near = moving.searchsorted(times + _UNNOTICED) > moving.searchsorted(times - _UNNOTICED)
        return near & np.isin(np.arange(len(times)), self.inertial.keyframes)

    def _first_state(self) -> State:
        """Starts from the live track in ``odom``, which never jumps, laid on the positions."""
        prior, count = self.prior, len(self.flight)
        k, live = self.flight.best_placed()
        R = so3.about_z(so3.twist_about_z(live @ se3.inverse(self._guess[k])))
        T = se3.pose(R, live[:3, 3] - R @ self._guess[k, :3, 3])
        fx, aspect, *others = prior.lens.value
        widths = {GPS_BIAS: 3, MAP_BIAS: 3, BAROMETER_BIAS: 1, IMU_BIAS: 6}
        return {letter: np.zeros((count, width)) for letter, width in widths.items()} | {
            CAMERA: T @ self._guess,
            POINT: np.zeros((0, 3)),
            LENS: np.array([[fx, fx * aspect, 0.0, *others]]),
            MOUNT: np.append(prior.mount.value, prior.clock.value)[None],
            GPS_LAG: prior.gps_lag.value[None].copy(),
            IMU_AXES: np.zeros((1, len(AXES_SIGMAS))),
            BAROMETER: np.zeros((1, 2)),
        }

    def _track_graph(self, rough: bool, robust: bool) -> Graph:
        """Returns a graph with no camera and no IMU. A ``rough`` one is to stay without them."""
        flight, prior, speeds = self.flight, self.prior, self.speeds()
        graph, held = Graph(self.state, prior.model, robust), _HELD if rough else 1.0
        for source in self.sources:
            aiding.add_positions(graph, flight, source, speeds)
        aiding.add_heights(graph, flight, self.log, speeds)
        untilted = np.setdiff1d(np.arange(len(flight)), [] if rough else self.inertial.keyframes)
        aiding.add_tilts(graph, flight, untilted, gimbal=self.log.mode == "visual")
        aiding.add_datum(graph, flight, self.sources)
        steps.add(graph, flight, self._guess, self.breaks, alone=rough)
        mean = np.append(prior.mount.value, prior.clock.value)
        graph.add_prior(MOUNT, 0, mean, held * np.append(prior.mount.sigma, prior.clock.sigma))
        graph.add_prior(GPS_LAG, 0, prior.gps_lag.value, held * prior.gps_lag.sigma)
        return graph

    def _graph(self, losses: Array, readout: float | None = None) -> Graph:
        """Returns the whole graph about the state, with a loss for each view of the tracks."""
        graph, prior = self._track_graph(False, (losses != vision.HUBER).any()), self.prior.lens
        aiding.add_velocities(graph, self.flight, self._velocities, self.speeds(), self.log.antenna)
        self.inertial.add(graph)
        sigmas = prior.sigma.copy()
        sigmas[0] *= _HELD if self.holds_focal else 1.0
        graph.add([(LENS, 0, self.lens_jacobian())], (self.lens() - prior.value)[None], sigmas)
        graph.add([(LENS, 0, np.eye(9)[2:3])], self.state[LENS][:, 2:3], _SKEW_SIGMA)
        self.views(self.tracks, readout=readout).add(graph, self.noise, losses)
        vision.add_ties(graph, self._ties)
        return graph

    def _triangulate(self) -> None:
        """Places the new points, and any old one that fits its views better for it."""
        views, old = self.views(self.tracks), self.state[POINT]
        new = views.triangulated(self.inverse_ranges(), self.noise)
        kept = np.vstack([old, new[len(old) :]])
        costs = [
            self.tracks.total(np.log1p((views.misses(p) / self.noise) ** 2)) for p in (new, kept)
        ]
        self.state[POINT] = np.where((costs[0] < costs[1])[:, None], new, kept)

    def _inliers(self) -> Array:
        """Returns the losses of a plain least-squares fit to the views that fit now."""
        misses = self.views(self.tracks).misses(self.state[POINT])
        return np.where(
            misses < _INLIER * self.noise * self.tracks.sigma, vision.SQUARE, vision.UNUSED
        )

    def _find_readout(self) -> None:
        """Fits a parabola to the least error at three readouts, as no factor of GTSAM's has one."""
        prior, losses = self.prior.readout, self._inliers()
        step, now = 0.1 * prior.sigma[0], self.readout.value[0]
        low, mid, high = (self._graph(losses, now + k * step).least_error() for k in (-1, 0, 1))
        information = max(low - 2.0 * mid + high, 0.0) / step**2 + prior.sigma**-2.0
        slope = (high - low) / (2.0 * step) + (now - prior.value) / prior.sigma**2
        self.readout = prior.found(now - slope / information, information**-0.5)

    def _tie_the_ground(self) -> None:
        """Adds the ground that was seen twice, and carries its height across each break."""
        stretches, grounds = self.breaks.searchsorted(np.arange(len(self.flight))), self.grounds()
        sights = self.sights(grounds)
        found = revisits.find(sights, *self._along(sights, stretches))
        matches, self._ties = revisits.as_tracks(found, len(self.state[POINT]))
        self._ties += [ground.continued(*pair) for pair in ground.around_breaks(grounds, stretches)]
        moves = {0: np.eye(4)}
        for revisit in found:
            before, after = (stretches[s.ground.keyframe] for s in (revisit.old, revisit.new))
            if before != after and after not in moves and self._is_adrift(stretches == after):
                moves[after] = moves.get(before, moves[0]) @ revisit.similarity()
                self._move(stretches == after, moves[after])
        sights = self.sights(self.grounds()) if len(moves) > 1 else sights
        known = {revisit.new.ground.keyframe + k for revisit in found for k in range(-2, 3)}
        known.update(*(source.at(self.flight.times)[0].tolist() for source in self.sources))
        wanted = [sight.ground.keyframe not in known for sight in sights]
        laid = overlays.find(sights, wanted, self._along(sights, stretches)[0], self.lens_error())
        self._ties += laid
        self.tracks, self.revisits = self.tracks.joined(matches), len(found) + len(laid)

    def _along(self, sights: list[ground.Sight], stretches: Array) -> tuple[Array, Array]:
        """Returns the distance flown to each of some views, and which stretch it is in."""
        ways = np.append(0.0, norm(np.diff(self.state[CAMERA][:, :3, 3], axis=0)).cumsum())
        keyframes = [sight.ground.keyframe for sight in sights]
        return ways[keyframes], stretches[keyframes]

    def _is_adrift(self, keyframes: Array) -> bool:
        return not any(len(source.at(self.flight.times[keyframes])[0]) for source in self.sources)

    def _move(self, keyframes: Array, similarity: Array) -> None:
        """Moves some keyframes with their points, further than the optimiser could take them."""
        cameras, points = self.state[CAMERA], self.state[POINT]
        cameras[keyframes] = similarity @ cameras[keyframes]
        cameras[keyframes, :3, :3] /= np.cbrt(np.linalg.det(similarity))
        own = keyframes[self.tracks.keyframe[self.tracks.first]]
        points[own] = se3.transform(similarity, points[own])
