"""Camera models: pixels to unit bearings in the optical frame."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array, unit

_COEFFICIENTS = {"plumb_bob": 5, "rational_polynomial": 8, "equidistant": 4}
_UNDISTORT_UNTIL = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 40, 1e-3)
HOW_TO_CALIBRATE = (
    "calibrate it with `ros2 run camera_calibration cameracalibrator` or Kalibr, "
    "then publish the result or set camera.calibration"
)


@dataclass(frozen=True)
class Camera:
    """Intrinsics in pixels, with a distortion model named as in sensor_msgs/CameraInfo.

    A width and height of zero mean that the calibration did not state its size.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    model: str = "plumb_bob"
    distortion: tuple[float, ...] = ()
    rectification: tuple[float, ...] = ()  # R_rectified_camera by rows, for rectified images

    def __post_init__(self) -> None:
        if self.model not in _COEFFICIENTS:
            raise InputError(
                f"camera model {self.model!r} is not supported; use {', '.join(_COEFFICIENTS)}"
            )
        finite = np.isfinite([self.fx, self.fy, self.cx, self.cy, *self.distortion]).all()
        if not (finite and self.fx > 10 and 0.25 < self.fy / self.fx < 4 and self.cx and self.cy):
            raise InputError(
                f"the camera is not calibrated (fx {self.fx:g}, fy {self.fy:g}, cx {self.cx:g}, "
                f"cy {self.cy:g}); {HOW_TO_CALIBRATE}"
            )
        count = _COEFFICIENTS[self.model]
        if any(self.distortion[count:]):
            raise InputError(
                f"camera model {self.model} takes {count} distortion coefficients, "
                f"not {len(self.distortion)}"
            )
        padded = (*map(float, self.distortion), *[0.0] * count)[:count]
        object.__setattr__(self, "distortion", padded)

    @classmethod
    def from_matrix(
        cls,
        size: tuple[int, int],
        K: Array,
        model: str = "plumb_bob",
        distortion: Array | None = None,
    ) -> "Camera":
        """From (width, height) and a 3x3 camera matrix or a 3x4 projection."""
        fx, fy, cx, cy = (float(K[index]) for index in ((0, 0), (1, 1), (0, 2), (1, 2)))
        return cls(*size, fx, fy, cx, cy, model, () if distortion is None else tuple(distortion))

    @classmethod
    def from_projection(cls, size: tuple[int, int], P: Array, R: Array) -> "Camera":
        """For rectified images, from CameraInfo's P and R. An unset R is the identity."""
        turned = abs(np.linalg.det(R) - 1.0) < 0.01 and not np.allclose(R, np.eye(3))
        return replace(cls.from_matrix(size, P), rectification=tuple(R.ravel()) if turned else ())

    @property
    def K(self) -> Array:
        """The camera matrix."""
        return np.array([[self.fx, 0.0, self.cx], [0.0, self.fy, self.cy], [0.0, 0.0, 1.0]])

    @property
    def pixel_angle(self) -> float:
        """Radians a pixel at the centre of the image."""
        return 2.0 / (self.fx + self.fy)

    def cropped(self, x: int, y: int, width: int, height: int) -> "Camera":
        """The camera of a region of the image."""
        return replace(self, width=width, height=height, cx=self.cx - x, cy=self.cy - y)

    def scaled(self, x: float, y: float) -> "Camera":
        """The camera of a resized or binned image. Pixel centres lie on whole numbers."""
        return replace(
            self,
            width=int(self.width * x + 1e-6),
            height=int(self.height * y + 1e-6),
            fx=self.fx * x,
            fy=self.fy * y,
            cx=(self.cx + 0.5) * x - 0.5,
            cy=(self.cy + 0.5) * y - 0.5,
        )

    def subsampled(self, step: int) -> "Camera":
        """The camera of every ``step``-th row and column, from the first."""
        width, height = (len(range(0, side, step)) for side in (self.width, self.height))
        fx, fy, cx, cy = (value / step for value in (self.fx, self.fy, self.cx, self.cy))
        return replace(self, width=width, height=height, fx=fx, fy=fy, cx=cx, cy=cy)

    def bearings(self, pixels: Array) -> Array:
        """Unit vectors (n, 3) through pixels (n, 2)."""
        pixels, rays = pixels.astype(float), np.ones((len(pixels), 3))
        if self.model != "equidistant" and any(self.distortion) and len(pixels):
            rays[:, :2] = self._undistort(pixels)
        else:
            rays[:, :2] = (pixels - (self.cx, self.cy)) / (self.fx, self.fy)
        if self.model == "equidistant":
            return self._fisheye_bearings(rays[:, :2])
        rays = unit(rays)
        return rays @ np.reshape(self.rectification, (3, 3)) if self.rectification else rays

    def pixels(self, rays: Array) -> Array:
        """The inverse of :meth:`bearings`. A ray far out of view gives a pixel that is too."""
        rays = rays @ np.reshape(self.rectification, (3, 3)).T if self.rectification else rays
        if self.model == "equidistant":
            radius = np.hypot(rays[:, 0], rays[:, 1]) + 1e-12
            angle = np.arctan2(radius, rays[:, 2])
            angle = angle * np.polyval([*self.distortion[::-1], 1.0], angle**2)
            return rays[:, :2] * (angle / radius)[:, None] * (self.fx, self.fy) + (self.cx, self.cy)
        plane = rays / np.maximum(rays[:, 2:], 1e-3)
        plane[:, 2] = 1.0
        ideal = plane[:, :2] * (self.fx, self.fy) + (self.cx, self.cy)
        if not any(self.distortion):
            return ideal
        # Far beyond the image, a distortion's polynomial may fold back into it.
        near = np.abs(ideal / (self.width, self.height) - 0.5).max(axis=1) < 1.0
        bent = cv2.projectPoints(plane, np.zeros(3), np.zeros(3), self.K, np.array(self.distortion))
        return np.where(near[:, None], bent[0][:, 0], ideal)

    def _undistort(self, pixels: Array) -> Array:
        # OpenCV 5 folded undistortPointsIter into undistortPoints.
        undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
        return undistort(
            pixels[:, None], self.K, np.array(self.distortion), R=None, P=None,
            criteria=_UNDISTORT_UNTIL,
        )[:, 0]  # fmt: skip

    def _fisheye_bearings(self, plane: Array) -> Array:
        # cv2.fisheye goes through the plane z = 1, and so stops short of 90° off the axis.
        k1, k2, k3, k4 = self.distortion
        radius = np.hypot(plane[:, 0], plane[:, 1]) + 1e-12
        angle = radius
        for _ in range(6):
            s = angle * angle
            error = angle * (1 + s * (k1 + s * (k2 + s * (k3 + s * k4)))) - radius
            slope = 1 + s * (3 * k1 + s * (5 * k2 + s * (7 * k3 + s * 9 * k4)))
            angle = np.clip(angle - error / np.maximum(slope, 0.1), 0.0, 3.0)
        return np.column_stack([plane * (np.sin(angle) / radius)[:, None], np.cos(angle)])
