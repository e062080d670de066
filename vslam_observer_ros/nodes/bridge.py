"""cv_bridge, for the encodings that the tracker does not decode itself."""

from functools import cache
from typing import Any

import cv2
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import Frame
from vslam_observer_ros.messages import decode


@cache
def _bridge() -> Any:
    try:
        from cv_bridge import CvBridge

        return CvBridge()
    except Exception:  # absent, or built against another NumPy, which fails in several ways
        return None


def convert(message: Any) -> Frame:
    """An Image of any encoding that cv_bridge knows, stretched to eight bits of grey."""
    if _bridge() is None:
        raise InputError(
            f"encoding {message.encoding!r} needs cv_bridge, which does not "
            "import; use mono8 or bgr8"
        )
    try:
        pixels = np.nan_to_num(
            _bridge().imgmsg_to_cv2(message).astype(np.float32), posinf=0.0, neginf=0.0
        )
    except Exception as error:
        raise InputError(
            f"cv_bridge cannot decode encoding {message.encoding!r}: {error}"
        ) from None
    grey = pixels if pixels.ndim == 2 else pixels[..., :3].mean(axis=2)
    return Frame.from_pixels(
        decode.stamp(message),
        cv2.normalize(grey, grey.copy(), 0, 255, cv2.NORM_MINMAX).astype(np.uint8),
    )
