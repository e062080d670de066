import os
import re
import shutil
import socket
import struct
import subprocess
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import av
import disco_stream
import numpy as np
import pytest
from flights import simulation
from hypothesis import example, given, settings
from hypothesis import strategies as st

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.measurements import SECOND, Fix, Frame, Odometry
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.disco import Disco
from vslam_observer_ros.recordings.parrot import metadata, rtp
from vslam_observer_ros.recordings.parrot.stream import Stream
from vslam_observer_ros.simulation.flying import fly, tracked
from vslam_observer_ros.simulation.mp4 import write_mp4

DURATION = 40.0
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def tool(name):
    if not shutil.which(name):
        assert not os.environ.get("CI"), f"{name} is missing"
        pytest.skip(f"{name} is not installed")
    return name


@pytest.fixture(scope="module")
def mp4(tmp_path_factory):
    path = tmp_path_factory.mktemp("disco") / "flight.mp4"
    disco_stream.flight(DURATION).write(path)
    return path


def short_mp4(path, edit=lambda k, record: record, tags=None):
    frames = (
        (picture, edit(k, record))
        for k, (picture, record) in enumerate(disco_stream.flight(3.0).frames())
    )
    tags = {metadata.FOV_KEY: "78.00,48.84"} if tags is None else tags
    write_mp4(path, frames, (428, 240), 30.0, metadata.MIME_TYPE, tags)
    return path


def test_a_record_written_from_the_layout_alone():
    """Heading east and looking 30° down, as forward-right-down in north-east-down."""
    c, s, half = np.cos(np.radians(-15)), np.sin(np.radians(-15)), np.sqrt(0.5)
    view = [round(2**14 * half * value) for value in (c, -s, s, c)]
    data = struct.pack(">2sH4i", b"P2", 18, 0, 48 << 22, -(2 << 22), -(10 << 16) | 9)
    data += struct.pack(">12h12x", 256, 512, -128, -1, 2**14, 0, 0, 0, *view)
    record = metadata.parse(data + b"E9\0\1abcd" + struct.pack(">2sHQ", b"E1", 2, 123))
    assert record.geodetic.tolist() == [48, -2, -10] and record.velocity.tolist() == [2, 1, 0.5]
    assert np.allclose(record.R_world_view, so3.from_rpy(0, np.radians(30), 0), atol=1e-3)
    assert record.microseconds == 123


def test_the_view_is_level_while_the_body_banks(mp4):
    recording = Disco(mp4)
    records = [metadata.parse(data) for _, data in recording._video.samples(1)]
    body, view = (
        np.degrees(np.abs([so3.to_rpy(getattr(r, name))[0] for r in records]).max())
        for name in ("R_world_aircraft", "R_world_view")
    )
    assert body > 25 and view < 2


def test_exiftool_reads_the_same(mp4):
    tags = (
        "$GPSLatitude $GPSLongitude $GPSAltitude $GPSVelocityEast "
        "$GPSVelocityNorth $GPSVelocityDown"
    )
    printed = subprocess.run(
        [tool("exiftool"), "-ee", "-n", "-q", "-q", "-p", tags, mp4],
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    items = list(Disco(mp4)._navigation())
    places = [m.geodetic for m in items if isinstance(m, Fix)]
    velocities = [
        m.R_world_body @ m.velocity * (1, 1, -1) for m in items if isinstance(m, Odometry)
    ]
    assert len(places) == 30 * DURATION
    assert np.allclose(
        np.loadtxt(printed.splitlines()), np.hstack([places, velocities]), rtol=0, atol=1e-8
    )


def test_the_map_and_the_drift_by_vision_alone(mp4):
    sim, truth = (
        simulation(duration=DURATION, **disco_stream.FLIGHT),
        disco_stream.flight(DURATION).truth(),
    )
    items = tracked(Disco(mp4).measurements(), Parameters())
    assert np.median(fly(sim, items, Parameters(), None, truth).map_errors()) < 0.03
    outcome = fly(sim, items, Parameters(), (20, 40), truth)
    worst, distance = outcome.drift(20, 40)
    assert worst < 0.03 * distance
    assert not outcome.pipeline.egomotion.holds_scale


def test_simulate_then_run_says_when_scale_is_not_held(cli, tmp_path):
    assert (
        cli(
            "simulate",
            "--format",
            "disco",
            "--duration",
            6,
            "--size",
            "428x240",
            "--out",
            tmp_path / "sim",
        )[0]
        == 0
    )
    status, printed = cli(
        "run",
        tmp_path / "sim" / "flight.mp4",
        "--out",
        tmp_path,
        "--gps-outage",
        "3:6",
        "--truth",
        tmp_path / "sim" / "truth.tum",
    )
    assert status == 0 and "the camera alone kept the scale" in printed
    assert re.search(r"against the truth: .*; 0\.\d+ m RMS after a rigid fit", printed)


def reencode(source, target):
    subprocess.run(
        [tool("ffmpeg"), "-v", "error", "-i", source, "-preset", "ultrafast", target], check=True
    )


def test_files_that_cannot_be_used_say_why(cli, tmp_path):
    good = short_mp4(tmp_path / "good.mp4")
    (tmp_path / "cut.mp4").write_bytes(good.read_bytes()[:50_000])
    reencode(good, tmp_path / "edited.mp4")
    short_mp4(tmp_path / "anafi.mp4", lambda k, record: b"P3" + record[2:])
    short_mp4(tmp_path / "old.mp4", tags={"title": "x"})
    for name, cause in {
        "cut": "cut short",
        "edited": "re-encoding",
        "anafi": "version 3",
        "old": "field of view",
    }.items():
        status, printed = cli("run", tmp_path / f"{name}.mp4", "--out", tmp_path / "out")
        assert status == 1 and cause in printed.splitlines()[-1]


def test_the_invalid_position_marker(tmp_path):
    def lose(k, record):
        return (
            metadata.serialise(replace(metadata.parse(record), geodetic=None)) if k < 30 else record
        )

    recording = Disco(short_mp4(tmp_path / "a.mp4", lose))
    kinds = Counter(type(item) for item in recording.measurements())
    assert (kinds[Frame], kinds[Odometry], kinds[Fix]) == (90, 90, 60)
    assert recording.drops["metadata: position marked invalid"] == 30


def test_a_lossy_stream_costs_frames_and_not_the_run():
    flight, stream = disco_stream.flight(20.0), Stream(disco_stream.flight(20.0).field_of_view)
    start = int(flight.truth().stamps[0])
    packets = [p for frame in disco_stream.over_wifi(disco_stream.datagrams(20.0)) for p in frame]
    items = [item for packet in packets for item in stream.add(packet, start)]
    outcome = fly(
        simulation(duration=20.0, **disco_stream.FLIGHT),
        items,
        files.load("disco"),
        None,
        flight.truth(),
    )
    assert (
        stream.drops["rtp: packet lost"] > 5
        and stream.drops["rtp: packet repeated or too late"] > 5
    )
    assert len(outcome.estimates) > 0.75 * 600  # a lost key frame costs the half second to the next
    assert outcome.position_rms(2) < 2.0 and np.median(outcome.map_errors()) < 0.03


def test_damage_to_a_stream_in_slices_does_not_reach_the_pose():
    flight, frames = disco_stream.flight(20.0), disco_stream.datagrams(20.0, live=True)
    truth, drifts = flight.truth(), []
    for loss in (0.0, 0.01):
        stream, packets = Stream(flight.field_of_view), disco_stream.over_wifi(frames, loss)
        items = [m for frame in packets for p in frame for m in stream.add(p, int(truth.stamps[0]))]
        world = simulation(duration=20.0, **disco_stream.FLIGHT)
        outcome = fly(world, items, files.load("disco"), (8.0, 99.0), truth)
        drifts.append(outcome.drift(8.0, 99.0)[0])
    assert stream.drops["rtp: packet lost"] > 20 and len(outcome.estimates) > 0.85 * len(frames)
    assert drifts[1] < drifts[0] + 0.5 and np.percentile(outcome.map_errors(), 95) < 0.06


def test_the_depacketiser_against_ffmpeg(tmp_path):
    source = short_mp4(tmp_path / "a.mp4")
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(10.0)
        port = listener.getsockname()[1]
        sending = [
            "-readrate",
            "3",
            "-i",
            source,
            "-c:v",
            "copy",
            "-bsf:v",
            "h264_mp4toannexb",
            "-f",
            "rtp",
        ]
        with subprocess.Popen(
            [tool("ffmpeg"), "-v", "error", *sending, f"rtp://127.0.0.1:{port}?rtcpport={port}"],
            stdout=subprocess.DEVNULL,
        ):
            stream, frames = Stream((78.0, 49.0)), []
            while len(frames) < 90:
                frames += [
                    m for m in stream.add(listener.recv(65536), SECOND) if isinstance(m, Frame)
                ]
    with av.open(str(source)) as container:
        for frame, picture in zip(frames, container.decode(video=0), strict=True):
            assert np.array_equal(frame.data, picture.to_ndarray(format="bgr24").ravel())
    assert np.allclose(np.diff([frame.stamp for frame in frames]), SECOND / 30)


damage = (
    st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 255)), max_size=6),
    st.integers(0, 10**6),
)


def damaged(data, changes, cut, reach=None):
    data = bytearray(data)
    for at, value in changes:
        data[
            -(at % min(len(data), reach or len(data))) - 1 if reach else at % min(len(data), 90)
        ] = value
    return bytes(data[: cut % (2 * len(data))])


@SEEDED
@given(*damage)
def test_damaged_metadata_is_refused_or_finite(changes, cut):
    with suppress(InputError):
        record = metadata.parse(
            damaged(rtp.parse(disco_stream.datagrams(3.0)[0][0]).extension, changes, cut)
        )
        assert np.allclose(record.R_world_view @ record.R_world_view.T, np.eye(3))
        assert record.geodetic is None or abs(record.geodetic[0]) <= 90


@SEEDED
@given(st.lists(st.tuples(st.integers(0, 30), *damage), max_size=8))
@example([(0, [(7281, 0)], 86)])  # the picture becomes 32x53696
def test_a_damaged_stream_recovers(faults):
    packets = [packet for frame in disco_stream.datagrams(3.0)[:40] for packet in frame]
    for index, changes, cut in faults:
        packets[index] = damaged(packets[index], changes, cut) or b"\0"
    stream = Stream((78.0, 49.0))
    items = [item for packet in packets for item in stream.add(packet, SECOND)]
    assert isinstance(items[-1], Frame)


def test_a_damaged_mp4_is_refused_or_read(tmp_path):
    content, rng, outcomes = (
        short_mp4(tmp_path / "a.mp4").read_bytes(),
        np.random.default_rng(0),
        Counter(),
    )
    for _ in range(40):
        (tmp_path / "b.mp4").write_bytes(
            damaged(content, rng.integers(0, (10**6, 256), (6, 2)).tolist(), len(content), 3500)
        )
        try:
            outcomes["read"] += any(
                isinstance(m, Frame) for m in list(Disco(tmp_path / "b.mp4").measurements())
            )
        except InputError:
            outcomes["refused"] += 1
    assert outcomes["read"] > 5 and outcomes["refused"] > 0
