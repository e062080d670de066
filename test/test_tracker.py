import struct
from dataclasses import replace

import cv2
import numpy as np
import pytest
from flights import measurements, simulation, tracked

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import unit
from vslam_observer_ros.measurements import Bearings, Frame
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.simulation.sensors import seconds
from vslam_observer_ros.tracker.images import Picture
from vslam_observer_ros.tracker.tracker import Tracker

SHORT = {"duration": 3.0, "colour": True}
LARGE = {"size": (640, 480), "rate": 30.0}  # followed at half size


def frames(**changes):
    return [m for m in measurements(**SHORT, **changes) if isinstance(m, Frame)]


def tracker(values=None):
    made = Tracker(updated(Parameters(), values or {}))
    made.calibrate(simulation(**SHORT).camera)
    return made


@pytest.mark.parametrize(
    "changes", [{}, {"fisheye": True}, LARGE], ids=["small", "fisheye", "large"]
)
def test_ids_stay_on_their_points_of_ground(changes):
    sim, places, errors = simulation(**SHORT, **changes), {}, []
    for b in (m for m in tracked(**SHORT, **changes) if isinstance(m, Bearings)):
        assert (
            np.allclose(np.linalg.norm(b.directions, axis=1), 1)
            and (np.diff(b.ids.astype(int)) > 0).all()
        )
        T = (
            se3.pose(sim.flight.rotation(seconds(b)), sim.flight.position(seconds(b)))
            @ sim.T_body_camera
        )
        rays = b.directions @ T[:3, :3].T
        hits = T[:3, 3] + rays * sim.ground.distance(T[:3, 3], rays)[:, None]
        first = np.array([places.setdefault(*pair) for pair in zip(b.ids, hits, strict=True)])
        steep = rays[:, 2] < -0.3  # nearer the horizon, the rendering itself is not exact
        errors += list(np.linalg.norm(unit(first - T[:3, 3]) - rays, axis=1)[steep] / b.pixel_angle)
    assert len(errors) > 10 * len(places)
    assert (np.percentile(errors, [50, 95]) < [0.15, 1.0]).all()


def pixels(bearings):
    camera = simulation(**SHORT).camera
    return cv2.projectPoints(
        bearings.directions, np.zeros(3), np.zeros(3), camera.K, np.array(camera.distortion)
    )[0][:, 0]


def test_features_are_spread_and_carry_their_pixels_colour():
    frame = frames()[0]
    bearings = tracker().track(frame)
    x, y = pixels(bearings).round().astype(int).T
    assert np.histogram2d(x, y, 3, [(0, 320), (0, 240)])[0].min() >= 6
    assert np.array_equal(
        cv2.imdecode(frame.data, cv2.IMREAD_COLOR)[y, x] @ [1, 256, 65536], bearings.colours
    )


def test_nothing_is_kept_under_the_mask(tmp_path):
    mask = np.full((240, 320), 255, np.uint8)
    mask[150:] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    masked = tracker({"camera.mask": str(tmp_path / "mask.png")})
    assert 140 < max(pixels(masked.track(frame))[:, 1].max() for frame in frames()) < 151.5


def test_features_on_a_patch_that_jumps_are_dropped():
    first, second = (cv2.imdecode(frame.data, cv2.IMREAD_GRAYSCALE) for frame in frames()[:2])
    second[80:160, 100:200] = second[:80, :100]
    one = tracker()
    before, after = (
        one.track(Frame.from_pixels(10**9 + k * 10**7, image))
        for k, image in enumerate((first, second))
    )
    inside = (np.abs(pixels(before) - (150, 120)) < (38, 28)).all(axis=1)
    survived = np.isin(before.ids, after.ids)
    assert inside.sum() >= 5 and survived[inside].mean() < 0.2 and survived[~inside].mean() > 0.7


def after_a_change(change):
    """Where a large image's features were, and which outlast a change to its fourth frame."""
    one, camera = Tracker(Parameters()), simulation(**SHORT, **LARGE).camera
    one.calibrate(camera)
    *earlier, last = frames(**LARGE)[:4]
    before = [one.track(frame) for frame in earlier][-1]
    after = one.track(Frame.from_pixels(last.stamp, change(Picture(last).grey)))
    return camera.pixels(before.directions), np.isin(before.ids, after.ids)


def test_a_jolt_beyond_the_shallow_search_loses_few_features():
    places, survived = after_a_change(lambda image: np.roll(image, 25, axis=1))
    assert survived[places[:, 0] < 590].mean() > 0.9


def test_features_that_start_to_slide_against_each_other_are_dropped():
    """Over level ground, an epipolar geometry can be found for any one direction of sliding."""
    places, _ = after_a_change(lambda image: image)
    inner = np.flatnonzero((np.abs(places - (320, 240)) < (260, 180)).all(axis=1))
    chosen = inner[:: len(inner) // 12][:12]

    def slide(image):
        for k, (x, y) in enumerate(places[chosen].astype(int)):
            patch = np.s_[y - 14 : y + 14, x - 14 : x + 14]
            image[patch] = np.roll(image[patch], 3, axis=k % 2)
        return image

    _, survived = after_a_change(slide)
    assert survived[chosen].mean() <= 0.6 and survived[np.setdiff1d(inner, chosen)].mean() > 0.9


def test_a_shrunk_image_gives_the_bearings_of_the_pixels_that_it_kept():
    camera = simulation(**SHORT).camera
    places = np.array([[0.0, 0.0], [70.0, 50.0]])
    assert np.allclose(
        camera.subsampled(4).bearings(places), camera.bearings(4 * places), atol=1e-4
    )


def test_a_step_of_exposure_loses_few_features():
    first, second = (cv2.imdecode(frame.data, cv2.IMREAD_GRAYSCALE) for frame in frames()[:2])
    one = tracker()
    before = one.track(Frame.from_pixels(10**9, first))
    after = one.track(Frame.from_pixels(10**9 + 10**7, cv2.convertScaleAbs(second, alpha=1.3)))
    assert np.isin(before.ids, after.ids).mean() > 0.85


def test_a_restarted_tracker_repeats_no_id():
    old, new = tracker(), tracker()
    used = np.concatenate([old.track(frame).ids for frame in frames()[:30]])
    assert new.track(frames()[31]).ids.min() > used.max()


def test_rate_and_size_limits_skip_and_shrink():
    light = tracker({"tracker.max_rate": 7.5, "tracker.max_pixels": 20_000})
    kept = [bearings for frame in frames() if (bearings := light.track(frame))]
    assert len(kept) == 23
    assert kept[0].pixel_angle == pytest.approx(2 / 200)


BGR = cv2.resize(np.random.default_rng(0).integers(60, 200, (3, 4, 3), np.uint8), (64, 48))
GREY = cv2.cvtColor(BGR, cv2.COLOR_BGR2GRAY)


def bayer(pattern):
    channel = np.tile(np.reshape(["bgr".index(letter) for letter in pattern], (2, 2)), (24, 32))
    return np.take_along_axis(BGR, channel[..., None], 2)[..., 0]


def yuv(layout):
    planes = cv2.cvtColor(BGR, cv2.COLOR_BGR2YUV_I420)
    y, (u, v) = planes[:48], planes[48:].reshape(2, 24, 32)
    if layout == "nv21":
        return np.vstack([y, np.dstack([v, u]).reshape(24, 64)])
    chroma = np.dstack([u, v]).reshape(24, 64).repeat(2, axis=0)
    return np.dstack([chroma, y] if layout == "uyvy" else [y, chroma])


RAW = [
    ("mono8", GREY),
    ("8UC1", GREY),
    ("bgr8", BGR),
    ("8UC3", BGR),
    ("rgb8", BGR[..., ::-1]),
    ("bgra8", np.dstack([BGR, GREY])),
    ("rgba8", np.dstack([BGR[..., ::-1], GREY])),
    *((f"bayer_{pattern}8", bayer(pattern)) for pattern in ("rggb", "bggr", "gbrg", "grbg")),
    ("bayer_rggb16", bayer("rggb").astype("<u2") << 8),
    ("rgb16", BGR[..., ::-1].astype("<u2") << 8),
    *(
        ("mono16", (GREY.astype(int) << shift).astype(order))
        for shift in (2, 4, 8)
        for order in ("<u2", ">u2")
    ),
    ("yuv422", yuv("uyvy")),
    ("uyvy", yuv("uyvy")),
    ("yuv422_yuy2", yuv("yuyv")),
    ("yuyv", yuv("yuyv")),
    ("nv21", yuv("nv21")),
]


@pytest.mark.parametrize("padding", [0, 6])
@pytest.mark.parametrize(("encoding", "image"), RAW, ids=[name for name, _ in RAW])
def test_encodings(encoding, image, padding):
    rows = np.frombuffer(image.tobytes(), np.uint8).reshape(len(image), -1)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=255)
    picture = Picture(
        Frame(1, rows.tobytes(), encoding, 64, 48, rows.shape[1], image.dtype.byteorder == ">")
    )
    expected = np.dstack([GREY] * 3) if encoding[:4] in ("mono", "8UC1") else BGR
    assert np.abs(picture.colour.astype(int) - expected).mean() < 2.5
    assert np.abs(picture.grey.astype(int) - GREY).mean() < 4


@pytest.mark.parametrize(
    ("kind", "image"), [(".jpg", BGR), (".png", BGR), (".png", GREY.astype(np.uint16) << 4)]
)
def test_compressed(kind, image):
    assert (
        np.abs(Picture(Frame(1, cv2.imencode(kind, image)[1])).grey.astype(int) - GREY).mean() < 2
    )


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (Frame(1, b""), "neither"),
        (Frame(1, b"\xff\xd8\xff\xe0\0\0"), "neither"),
        (Frame(1, b"\x89PNG" + bytes(12) + struct.pack(">II", 60_000, 60_000)), "megapixels"),
        (Frame(1, b"\x89PNG" + bytes(12) + struct.pack(">II", 64, 64)), "damaged"),
        (replace(Frame.from_pixels(1, GREY), height=49), "does not fit"),
        (replace(Frame.from_pixels(1, GREY), encoding="32FC1"), "32FC1"),
    ],
)
def test_bad_images_name_their_fault(frame, cause):
    with pytest.raises(InputError, match=cause):
        Picture(frame)
