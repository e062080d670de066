"""The observer on VSLAM_n(3), with landmarks that enter and leave."""

import math
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array, cross, match, median, norm, unit
from vslam_observer_ros.geometry.two_views import Fit, Scene, fit_motion
from vslam_observer_ros.measurements import Bearings
from vslam_observer_ros.observer import corrections, gains, system
from vslam_observer_ros.observer.births import Born, Nursery, at_range
from vslam_observer_ros.observer.group import Element, Tangent
from vslam_observer_ros.parameters.definition import ObserverParameters

LEAST_RANGE, _EPSILON, MOST_RANGE = 0.2, 0.1, 2e4  # metres; the first two are the barrier's
_GATE_PIXELS, _MOST_ERROR = 3.0, 1.0  # and the chord of 60°
_NOISE_PIXELS = 0.3  # of a bearing, for the Riccati gain
_DELTA_PIXELS = 1.0  # of a landmark's correction, for weighing Δ against U
_ALONG_RAY = 1e-3
_CONVERGED_BIRTHS, _LEAST_CONVERGED = 2.0, 12.0  # parallax: times that of birth, and pixels
_CONVERGED_ERROR = 0.02  # bearing error over parallax, which is about the relative range error
_GATE_MEDIANS = 5.0  # times the usual bearing error, added to the gate
_MAX_RANGE_STEP = 0.5  # the logarithm of one correction
_ERROR_MEMORY = 0.25  # seconds
_AMPLE_PARALLAX = 0.2  # radians; more allows no larger error
_ENOUGH_FOR_U, _ENOUGH_FLOW = 5, 12  # landmarks, and features of any kind
_RANGE_PIXELS, _LEAST_RANGE_ERROR = 0.3, 0.003  # a range's relative error: over parallax, and least
_ANY_RANGE = 3.0  # the deviation of a waiting feature's inverse range, in units of the scene's
_MOST_NOISE = 1.5  # pixels off the epipolar lines
_BIRTH_PERIOD, _CORRECTION_PERIOD = 0.09, 0.045  # seconds; both cost less in batches

# What is kept of each landmark beside its part of the group.
_RECORD = np.dtype(
    [
        ("id", np.uint32),
        ("colour", np.uint32),
        ("y0", float, 3),  # the origin configuration: the camera at the identity, and r0·y0
        ("r0", float),
        ("k", float),
        ("alpha", float),
        ("Sigma", float, (3, 3)),
        ("first_position", float, 3),
        ("parallax", float),  # the most that it has shown
        ("error", float),  # running mean of the bearing error
        ("y", float, 3),  # as last measured
        ("missed", np.uint32),  # frames in a row
    ]
)


@dataclass
class Points:
    """Positions (n, 3) with colours (n,) as 0xRRGGBB."""

    positions: Array
    colours: Array
    ids: Array | None = None  # of the features, while they are the observer's landmarks

    def moved(self, T: Array) -> "Points":
        """The same points in another frame."""
        return Points(se3.transform(T, self.positions), self.colours, self.ids)


class LandmarkObserver:
    """X̂ and its origin configuration. The estimate is Υ(X̂, origin), so the camera is at X.A."""

    # The tracker never finds a feature again, and often gives frames that show little that is new.
    _missed_frames, _first_depth, _batches = 0, 0.0, True

    def __init__(
        self, settings: ObserverParameters | None = None, T_odom_camera: Array | None = None
    ) -> None:
        self.X = Element.identity(0)
        self.X.A = self.X.A if T_odom_camera is None else T_odom_camera
        self.outliers = 0
        self.gives_U = False  # whether the steps come from :meth:`locate`
        self._settings = settings or ObserverParameters()
        self._records = np.zeros(0, _RECORD)
        self._rates = np.zeros(1)
        self._nursery = Nursery()
        self._last: Bearings | None = None
        self._applied = Tangent(np.zeros(6), np.zeros((0, 3)), np.zeros(0))  # the last Δ_X̂ dt
        self._T_travel = np.eye(4)  # U alone, which births are triangulated in
        self._uncorrected = 0.0  # seconds
        self._time = self._travel_sigma = self._pixel = self._next_births = 0.0

    def __len__(self) -> int:
        return len(self._records)

    @property
    def excitation(self) -> float:
        """The median parallax rate in rad/s: the paper's persistent excitation."""
        return median(self._rates) if len(self) else 0.0

    @property
    def renewal(self) -> float:
        """The share of the typical landmark's parallax that each second adds."""
        return self.excitation / median(self._records["parallax"]) if len(self) else math.inf

    @property
    def lags(self) -> bool:
        """Whether the gains ignore the scene, so that the depths may lag far behind the truth."""
        return self._settings.gains == "fixed"

    def in_view(self, converged_only: bool = False) -> Points:
        """The landmarks in the state, in ``odom``."""
        return self._points(self._converged() if converged_only else np.ones(len(self), bool))

    def _points(self, which: Array) -> Points:
        records = self._records
        return Points(self._q()[which], records["colour"][which], records["id"][which]).moved(
            self.X.A
        )

    def locate(self, bearings: Bearings, prior: Array, spread: Array) -> Fit | None:
        """Returns the camera's motion to a new frame, if enough landmarks agree on one.

        This is the paper's second stage: the flow of each feature, combined with its range as far
        as that is known. ``prior`` is the expected motion, and ``spread`` its covariance.
        """
        records, last = self._records, self._last
        kept, seen = match(records["id"], bearings.ids)
        if last is None or len(kept) < _ENOUGH_FOR_U:
            return None
        rays, rho = (
            np.zeros_like(bearings.directions),
            np.full(len(bearings.ids), self.inverse_range),
        )
        sigmas = _ANY_RANGE * rho
        then, now = match(last.ids, bearings.ids)
        rays[now] = last.directions[then]
        q = self._q()[kept]
        rho[seen] = 1.0 / norm(q)
        rays[seen] = q * rho[seen, None]
        error = _RANGE_PIXELS * self._pixel + records["error"][kept]
        sigmas[seen] = rho[seen] * (error / records["parallax"][kept] + _LEAST_RANGE_ERROR)
        if len(used := np.union1d(now, seen)) < _ENOUGH_FLOW:
            return None
        scene = Scene(rays[used], rho[used], sigmas[used])
        fit = fit_motion(scene, bearings.directions[used], bearings.pixel_angle, prior, spread)
        return fit if fit.noise < _MOST_NOISE else None

    @property
    def inverse_range(self) -> float:
        """Of the scene."""
        return median(self.X.a / self._records["r0"]) if len(self) else 0.0

    def rescale(self, factor: float) -> None:
        """Moves every landmark along its ray, to so many times its range."""
        self.X.a = self.X.a / factor
        self._records["Sigma"] *= factor**2
        self._records["first_position"] *= factor
        self._T_travel = se3.pose(self._T_travel[:3, :3], factor * self._T_travel[:3, 3])
        self._nursery.rescale(factor)

    def step(self, T: Array, sigma: Array, dt: float, bearings: Bearings) -> Points | None:
        """Moves by T = exp(U dt), whose deviations are ``sigma``, and corrects from the bearings.

        Returns the converged landmarks that left the view, if any did, in ``odom``.
        """
        settings, self._pixel = self._settings, bearings.pixel_angle
        if settings.velocity == "landmarks":
            fit = self.locate(bearings, T, np.diag(sigma**2 + 1e-18))
            T = fit.T if fit else T
        self._last = bearings

        # Landmarks leave when they are no longer seen.
        kept, seen = match(self._records["id"], bearings.ids)
        missed, left = self._records["missed"], None
        missed += 1
        missed[kept] = 0
        if not (stays := missed <= self._missed_frames).all():
            left = self._points(self._converged() & ~stays)
            self._keep(stays.nonzero()[0])
        q = self._q()

        # The lifted kinematics, dX/dt = X Λ.
        if settings.integration == "exact":
            self.X = self.X @ system.integrated_lift(q, T)
            q = (q - T[:3, 3]) @ T[:3, :3]
        else:
            self.X = self.X @ system.lift(q, se3.log(T)).exp()
            q = self._q()
        self._T_travel = self._T_travel @ T
        self._time += dt
        self._travel_sigma += sigma[3]

        # The correction, dX/dt = -Δ X.
        y = unit(q)  # a landmark that this frame has missed gets no correction
        y[self._records["missed"] == 0] = bearings.directions[seen]
        batched = self._batches and bool(settings.birth_parallax)
        self._uncorrected += dt
        due = self._uncorrected > _CORRECTION_PERIOD or not batched
        if len(self) and (due or norm(unit(q) - y).max() > _GATE_PIXELS * self._pixel):
            steps, self._uncorrected = min(self._uncorrected, dt + _CORRECTION_PERIOD) / dt, 0.0
            T = se3.exp(steps * se3.log(T)) if steps > 1.0 else T
            inliers = self._correct(T, steps * sigma, steps * dt, q, y)
            if not inliers.all():
                self.outliers += int((~inliers).sum())
                self._keep(inliers.nonzero()[0])

        # Parallax makes landmarks of waiting features, and map points of landmarks.
        if self._time >= self._next_births:
            self._next_births = self._time + _BIRTH_PERIOD * batched
            self._measure_parallax()
            self._give_birth(bearings)
        return left

    def _measure_parallax(self) -> None:
        records, T = self._records, self._T_travel
        baseline = (T[:3, 3] - records["first_position"]) @ T[:3, :3]
        shown = norm(cross(records["y"], baseline)) / norm(self._q() + baseline)
        records["parallax"] = np.maximum(records["parallax"], shown)

    def _give_birth(self, bearings: Bearings) -> None:
        waiting = np.ones(len(bearings.ids), bool)
        waiting[match(self._records["id"], bearings.ids)[1]] = False
        if self._first_depth:
            self._add(at_range(waiting.nonzero()[0], self._first_depth, self._T_travel), bearings)
            return
        parallax = self._settings.birth_parallax * self._pixel
        born = self._nursery.step(
            bearings, waiting.nonzero()[0], self._T_travel, self._time, self._travel_sigma, parallax
        )
        if born and len(born.index):
            self._add(born, bearings)

    def _q(self) -> Array:
        return system.upsilon_in_camera(self.X, self._records["y0"]) * self._records["r0"][:, None]

    def _converged(self) -> Array:
        pixels = max(_CONVERGED_BIRTHS * self._settings.birth_parallax, _LEAST_CONVERGED)
        parallax = self._records["parallax"]
        quiet = self._records["error"] < _CONVERGED_ERROR * np.minimum(parallax, _AMPLE_PARALLAX)
        return (parallax > pixels * self._pixel) & quiet

    def _correct(self, T: Array, sigma: Array, dt: float, q: Array, y: Array) -> Array:
        """Applies Γ, γ and Δ. Returns which landmarks are fit to stay."""
        X, records, settings = self.X, self._records, self._settings
        y0, r = records["y0"], records["r0"] / X.a
        d = corrections.output_error(X, y)
        error = norm(d - y0)
        is_seen, gate = records["missed"] == 0, math.inf
        if is_seen.any() and not self._first_depth:  # a guessed depth explains any error
            gate = _GATE_PIXELS * self._pixel + _GATE_MEDIANS * median(error[is_seen])
        inliers = error < min(gate, _MOST_ERROR)
        inliers &= (r > 1.2 * _EPSILON) & (r < MOST_RANGE)
        if not inliers.all():
            d[~inliers], r = y0[~inliers], np.maximum(r, 1.2 * _EPSILON)

        V = T[:3, 3] @ T[:3, :3] / dt
        rate = np.sqrt(np.maximum(V @ V - (y @ V) ** 2, 0.0)) / r
        if settings.gains == "riccati":
            noise = _NOISE_PIXELS * self._pixel
            Sigma = gains.riccati_predict(
                records["Sigma"], T[:3, :3], r, sigma[0] ** 2, sigma[3] ** 2
            )
            Gamma, gamma, after = gains.riccati_corrections(Sigma, X.Q, q, r, y, noise)
            records["Sigma"] = np.where(is_seen[:, None, None], after, Sigma)
        else:
            k, alpha = records["k"], records["alpha"]
            if settings.gains == "birth" and (self.gives_U or settings.velocity == "landmarks"):
                k, alpha = gains.by_parallax(r, rate, records["parallax"])
            k, alpha = gains.stable(k, alpha, r, rate, dt)
            beta = corrections.barrier(r, LEAST_RANGE, _EPSILON)
            QV = (X.Q.reshape(-1, 3) @ V).reshape(-1, 3)
            Gamma, gamma = corrections.landmark_corrections(d, y0, QV, r, k, alpha, beta)
            Gamma, gamma = Gamma * dt, gamma * dt
        gamma = np.minimum(np.maximum(gamma, -_MAX_RANGE_STEP), _MAX_RANGE_STEP)
        Delta = self._pose_correction(q, r, Gamma, gamma, inliers & is_seen, sigma)
        self._applied = Tangent(se3.adjoint(X.A) @ Delta, Gamma[inliers], gamma[inliers])
        self.X = Tangent(self._applied.U, Gamma, gamma).exp(-1.0) @ X

        records["error"] += min(dt / _ERROR_MEMORY, 1.0) * (error - records["error"]) * is_seen
        records["y"] = y
        self._rates = rate
        return inliers

    def _pose_correction(
        self, q: Array, r: Array, Gamma: Array, gamma: Array, inliers: Array, sigma: Array
    ) -> Array:
        """(Ω_Δ, V_Δ) dt: the motion of the whole estimate that keeps the map most still."""
        if self._settings.pose_correction == "none":
            return np.zeros(6)
        moves = corrections.landmark_velocity(self.X, q, Gamma, gamma)
        if self._settings.pose_correction == "uniform":
            return corrections.rigid_fit(q, moves, inliers.astype(float))
        kappa = (inliers & self._converged()) / (_DELTA_PIXELS * self._pixel * r) ** 2
        return corrections.rigid_fit(q, moves, kappa, _ALONG_RAY, np.diag(1.0 / (sigma**2 + 1e-18)))

    def _keep(self, index: Array) -> None:
        self._records = self._records.take(index)
        self.X = Element(self.X.A, self.X.Q.take(index, axis=0), self.X.a[index])

    def _add(self, born: Born, bearings: Bearings) -> None:
        """Extends the origin with the new landmarks where they are now, and X̂ with the identity."""
        new = np.zeros(len(born.index), _RECORD)
        new["id"], new["colour"] = bearings.ids[born.index], bearings.colours[born.index]
        new["y0"] = new["y"] = bearings.directions[born.index]
        new["r0"] = r = np.maximum(born.range, LEAST_RANGE)
        new["first_position"], new["parallax"] = born.first_position, born.parallax
        if self._settings.gains == "riccati":
            noise = _NOISE_PIXELS * self._pixel
            new["Sigma"] = gains.riccati_at_birth(new["y0"] * r[:, None], noise, born.parallax)
        elif self._settings.gains == "birth":
            new["k"], new["alpha"] = gains.at_birth(r, born.parallax / born.age)
        else:
            new["k"], new["alpha"] = self._settings.k, self._settings.alpha
        # As bytes: NumPy joins structured arrays field by field, which is far slower.
        joined = np.concatenate([self._records.view(np.uint8), new.view(np.uint8)])
        self._records = joined.view(_RECORD)
        identity = Element.identity(len(new))
        self.X = Element(
            self.X.A, np.concatenate([self.X.Q, identity.Q]), np.concatenate([self.X.a, identity.a])
        )
