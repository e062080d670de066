"""Where each state lies in the filter's error vector. docs/filter.md derives their models.

The core comes first. Then each keyframe has six states (attitude, position), oldest first, and
each landmark three (two angles across its bearing, inverse range).
"""

from vslam_observer_ros.geometry import lens

ATTITUDE = slice(0, 3)
POSITION = slice(3, 6)
VELOCITY = slice(6, 9)
GYRO_BIAS = slice(9, 12)
ACCEL_BIAS = slice(12, 15)
BIASES = slice(9, 15)
WARM_UP = slice(15, 21)  # the rate at which each bias changes
GYRO_AXES = slice(21, 30)  # errors of scale and alignment, as a 3x3 matrix by rows
ACCEL_AXES = slice(30, 39)
INERTIAL = 39  # the IMU's prediction involves no state beyond these

MOUNT = slice(39, 42)  # a turn of the camera in the body
TIME_OFFSET = 42  # from the camera's clock to the IMU's
GPS_BIAS = slice(43, 46)  # the receiver's slow error
GPS_DELAY = 46
BAROMETER = slice(47, 50)  # offset, scale, and error for each (m/s)²
ODOMETRY_YAW = 50  # of the odometry's world in ours

LENS = slice(51, 51 + lens.COEFFICIENTS)
FOCAL_LENGTH = LENS.start + lens.SCALE
READOUT = LENS.stop  # seconds from the image's first row to its last
SKEW = slice(READOUT + 1, READOUT + 4)  # the change of the newest keyframe's skew
SCENE = SKEW.stop  # the mean inverse range of what is in view
CURRENT = slice(SCENE + 1, SCENE + 3)  # the level velocity of a scene that moves as one
CORE = CURRENT.stop
CAMERA = slice(LENS.start, CORE)  # the core states that bearings depend on directly
