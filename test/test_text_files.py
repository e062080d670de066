"""Text is read in the encodings that people save it in, and refused early past each limit."""

import json
import subprocess
import sys

import pytest

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.calibration import read_calibration
from vslam_observer_ros.files.text import read_lines, read_yaml
from vslam_observer_ros.files.tum import read_tum


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_each_encoding_gives_the_same_text(tmp_path, encoding):
    (path := tmp_path / "a.yaml").write_bytes("folder: jörg\nunit: °\n".encode(encoding))
    assert read_yaml(path) == {"folder": "jörg", "unit": "°"}


def test_an_empty_file_is_read_without_a_warning(tmp_path, caplog):
    (tmp_path / "a").write_bytes(b"")
    assert not [*read_lines(tmp_path / "a")] and not caplog.text


def test_odd_spaces_in_yaml_are_read_but_a_tab_that_indents_is_named(tmp_path):
    (path := tmp_path / "a.yaml").write_text("a:\xa01\nb:\t2\t# two\n", encoding="utf-8")
    assert read_yaml(path) == {"a": 1, "b": 2}
    path.write_text("a:\n  b:\n\tc: 2\n")
    with pytest.raises(InputError, match=r"line 3: .*\\t"):
        read_yaml(path)


def test_a_printed_camera_info_gives_its_projection_for_rectified_images(tmp_path):
    (path := tmp_path / "a.yaml").write_text(
        "height: 480\nwidth: 640\nd: [0.1, 0, 0, 0, 0]\nk: [400, 0, 321, 0, 410, 239, 0, 0, 1]\n"
        "p: [380, 0, 320, 0, 0, 390, 240, 0, 0, 0, 1, 0]\n---\n"
    )
    camera = read_calibration(path, rectified=True).camera
    assert camera.fx == 380 and not any(camera.distortion)


def test_a_trajectory_cut_in_its_last_number_is_refused(tmp_path):
    (path := tmp_path / "a.tum").write_text("1 0 0 0 0 0 0.71 0.71\n2 0 0 0 0 0 0.71 0.")
    with pytest.raises(InputError, match=r"line 2: the quaternion's length is 0\.71"):
        read_tum(path)


READER = """
import json, resource, sys, time
from pathlib import Path
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.calibration import read_calibration
from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.recordings.logged_video import LOG_KINDS

resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
for path in map(Path, sys.argv[1:]):
    began = time.process_time()
    try:
        (LOG_KINDS | {".tum": read_tum}).get(path.suffix, read_calibration)(path)
    except InputError as error:
        print(json.dumps([str(error), time.process_time() - began]))
"""
HEADER = "time,lat,lon\n"
# The start of each file, with the cause that must be named. Zeros fill every file to 4 GiB.
ENDLESS = {
    "line.csv": (HEADER, "65536 characters"),
    "line.tum": ("", "65536 characters"),
    "line.srt": ("1\n00:00:00,000 --> 00:00:01,000\n", "65536 characters"),
    "title.csv": ((',"x' * 1000 + "\n") * 60, "first 50 lines"),
    "wide.csv": ("x," * 30_000 + "\n", "2000 columns"),
    "rate.csv": (HEADER + "".join(f"{k}e-5,41,8\n" for k in range(21_000)), "20000 a second"),
    "quotes.csv": (HEADER + '0,41,8,"\n' + '","\n' * 99, "not closed in 50 lines"),
    "stamp.tum": ("1e999990 0 0 0 0 0 0 1\n", "expected `seconds"),
    "size.yaml": ("a: 1\n", "1 MiB"),
    "size.xml": ("<a>", "1 MiB"),
    "size.ost": ("camera matrix\n", "1 MiB"),
}
BOMBS = {
    "deep.yaml": ("a: " + "[" * 500_000, "32 levels"),
    "values.yaml": ("a: [" + "0," * 400_000 + "]", "100000 values"),
    "aliases.yaml": (
        "".join(f"k{k}: &k{k} [{f'*k{k - 1},' * 9 * (k > 0)}0]\n" for k in range(20)),
        "100000 values",
    ),
}


def test_text_past_each_limit_is_refused_in_seconds_within_a_gigabyte(tmp_path):
    cases = ENDLESS | BOMBS
    for name, (text, _) in cases.items():
        with (tmp_path / name).open("w") as file:
            file.write(text)
            if name in ENDLESS:
                file.truncate(4 << 30)  # which takes no room on the disk
    command = [sys.executable, "-c", READER, *(tmp_path / name for name in cases)]
    refusals = map(json.loads, subprocess.check_output(command, timeout=120).splitlines())
    for (said, seconds), (_, cause) in zip(refusals, cases.values(), strict=True):
        assert cause in said and seconds < 10.0, (said, seconds)
