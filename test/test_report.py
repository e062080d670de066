"""The report in a real browser: a user picks a time, sees its frame, and locates a pixel."""

import base64
import csv
import json
import os
import re
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
from flights import measurements, save_bag, simulation

from vslam_observer_ros.cli.main import main
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.health import State
from vslam_observer_ros.measurements import SECOND, Fix, Frame, GpsVelocity
from vslam_observer_ros.offline.report import plots
from vslam_observer_ros.offline.report.album import Album
from vslam_observer_ros.offline.report.page import render
from vslam_observer_ros.offline.results import summarise
from vslam_observer_ros.offline.run import run_recording
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.sensors import START, seconds
from vslam_observer_ros.trajectories.trajectory import Trajectory

NAME = "<img src=x onerror=alert(1)><!--<script>&amp;\"'"
PATIENCE = 600_000  # milliseconds; under CI these tests get only the CPU time that others leave
FLIGHT = {"duration": 18.0, "rate": 10.0, "tilt": 70.0, "fisheye": True}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    bag = save_bag(folder / "bag", without(measurements(**FLIGHT), (Fix, GpsVelocity), 10, 15))
    assert main(["run", str(bag.rename(folder / NAME)), "--out", str(folder / "out")]) == 0
    return folder / "out"


@pytest.fixture(scope="module")
def page(result):
    """The report at a laptop's width. An error, a dialogue or a request fails the tests."""
    if not (program := shutil.which("chromium")):
        assert not os.environ.get("CI"), "chromium is missing"
        pytest.skip("chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program, args=["--disable-quic"], timeout=PATIENCE
        )
        page, faults = browser.new_page(viewport={"width": 1366, "height": 768}, offline=True), []
        page.set_default_timeout(PATIENCE)
        for event in ("pageerror", "dialog"):
            page.on(event, faults.append)
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("request", lambda sent: sent.url.startswith("http") and faults.append(sent.url))
        page.goto((result / "report.html").as_uri())
        yield page
        assert not faults


def click(page, selector, x, y):
    """Clicks at shares of an element's width and height."""
    element = page.locator(selector).first
    box = element.bounding_box()
    element.click(position={"x": x * box["width"], "y": y * box["height"]})


def time_shown(page):
    return float(page.input_value("#time"))


def pick(page, time):
    page.fill("#time", str(time))
    page.press("#time", "Enter")
    return time_shown(page)


def time_of_the_picture(page):
    """Finds the frame of the recording that is most like the one on the page."""

    def small(data):
        grey = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_GRAYSCALE)
        return cv2.resize(grey, (80, 60), interpolation=cv2.INTER_AREA).astype(float)

    shown = small(base64.b64decode(page.get_attribute("#frame", "src").partition(",")[2]))
    frames = [item for item in measurements(**FLIGHT) if isinstance(item, Frame)]
    return seconds(min(frames, key=lambda frame: np.abs(small(frame.data) - shown).mean()))


def test_the_verdict_comes_first_and_a_name_with_markup_stays_text(page):
    assert page.title() == page.inner_text("h1") == NAME and page.locator("img").count() == 1
    assert page.inner_text("h1 + div").startswith("Verdict: degraded. ")
    titles = page.locator("figcaption").all_inner_texts()
    for word in (
        "Health",
        "Height",
        "Speed",
        "Attitude",
        "focal length",
        "gyro bias",
        "From above",
    ):
        assert any(title.startswith(word) for title in titles), word
    assert page.locator(".plot .main-svg .trace").count() > len(titles)


@pytest.mark.parametrize("time", [8.0, 13.0])
def test_a_click_on_a_plot_shows_that_frame_and_its_pose(page, result, time):
    pick(page, 3)
    click(page, "figure:has-text('Speed') .nsewdrag", time / 17.9, 0.5)
    shown = time_shown(page)
    assert shown == pytest.approx(time, abs=0.7)
    assert time_of_the_picture(page) == pytest.approx(shown, abs=0.04)
    facts = dict(row.split("\t") for row in page.locator("#facts tr").all_inner_texts())
    with (result / "health.csv").open() as file:
        rows = {round(float(row["stamp"]) - START / SECOND, 1): row for row in csv.DictReader(file)}
    row = rows[round(shown, 1)]
    assert facts["Health"].startswith(row["state"]) and facts["GPS"] == row["gps"]
    assert ("there is no GPS" in facts["Health"]) == (time > 10)
    truth, place = simulation(**FLIGHT).truth(), re.findall(r"-?[\d.]+", facts["Live position"])
    here, next_second = truth.positions_at(START + np.array([shown, shown + 1]) * SECOND)
    assert np.linalg.norm(geodesy.to_enu(np.array(place[:3], float), truth.origin) - here) < 10
    speed = np.linalg.norm(next_second - here)
    assert float(facts["Speed"].split()[0]) == pytest.approx(speed, abs=2.0)


def test_all_plots_zoom_together_and_a_click_still_finds_its_time(page):
    area = page.locator("figure:has-text('Speed') .nsewdrag")
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    for time, button in ((10, page.mouse.down), (14, page.mouse.up)):
        page.mouse.move(box["x"] + time / 17.9 * box["width"], box["y"] + 40, steps=3)
        button()
    tick = page.locator("figure:has-text('Attitude') .xtick")
    tick.get_by_text("4 s", exact=True).wait_for(state="detached")
    click(page, "figure:has-text('Attitude') .nsewdrag", 0.75, 0.5)
    assert time_shown(page) == pytest.approx(13, abs=0.7)
    # A busy computer can stretch a double click into two single ones.
    page.evaluate("Plotly.relayout(plots[0], {'xaxis.range[0]': 0, 'xaxis.range[1]': data.end})")
    tick.get_by_text("4 s", exact=True).wait_for()


def test_a_click_on_the_track_shows_the_frame_of_that_place(page):
    wanted = pick(page, 12)
    page.locator("#map").scroll_into_view_if_needed()
    ring = page.locator("#map .scatterlayer .point").last.bounding_box()
    pick(page, 3)
    page.mouse.move(x := ring["x"] + ring["width"] / 2, y := ring["y"] + ring["height"] / 2)
    page.locator("#map .hovertext").wait_for()
    page.mouse.click(x, y)
    assert time_shown(page) == pytest.approx(wanted, abs=0.7)


def test_a_click_in_the_frame_gives_what_locate_gives(cli, page, result):
    apart = []
    for time, x, y in [
        (6, 0.5, 0.5),
        (6, 0.2, 0.7),
        (9, 0.8, 0.4),
        (13, 0.35, 0.9),
        (13, 0.6, 0.6),
    ]:
        time = pick(page, time)
        click(page, "#frame", x, y)
        *pixel, words = re.match(r"Pixel (\d+) (\d+): (.*)", page.inner_text("#spot")).groups()
        assert np.array(pixel, int) == pytest.approx((320 * x, 240 * y), abs=3)
        status, said = cli("locate", result, time, *pixel)
        ours, theirs = words.split(), said.split()
        assert status == 0 and ours[3:-2] == theirs[3:-2]
        places = [np.array(each[:3], float) for each in (ours, theirs)]
        metres = np.linalg.norm(geodesy.to_enu(*places))
        apart.append([metres, abs(float(ours[-2]) - float(theirs[-2]))])
    # Two points of the map can tie for a place among a pixel's neighbours.
    assert np.median(apart, axis=0).max() < 0.15 and np.max(apart) < 1.5


def test_a_frame_with_no_pose_is_shown_and_locates_nothing(page):
    assert pick(page, 0) < 0.2 and "This frame has no pose" in page.inner_text("#facts")
    click(page, "#frame", 0.5, 0.5)
    assert page.inner_text("#spot").endswith("this frame has no pose that can be used")


def test_the_page_fits_a_sheet_of_paper_and_a_phone(page):
    widths = "[...document.querySelectorAll('.main-svg')].map((svg) => svg.width.baseVal.value)"
    page.evaluate(f"addEventListener('beforeprint', () => (window.printed = {widths}))")
    assert page.pdf(format="A4").startswith(b"%PDF") and max(page.evaluate("printed")) <= 680
    page.set_viewport_size({"width": 390, "height": 800})
    page.locator("#map .main-svg[width='358']").first.wait_for(state="attached")
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    page.set_viewport_size({"width": 1366, "height": 768})
    page.locator("#map .main-svg[width='358']").first.wait_for(state="detached")


def test_a_downward_mount_is_given_in_angles_that_a_person_can_check(page):
    assert re.search(r"mount\t(looks \d+\.\d° down|not shown)", page.inner_text("body"))


def test_a_gap_in_gps_is_drawn_as_one(result):
    text = re.search(r'id="data">(.*?)</script>', (result / "report.html").read_text("utf-8"))[1]
    (gps,) = (trace for trace in json.loads(text)["map"]["data"] if trace["name"] == "GPS")
    times = np.frombuffer(base64.b64decode(gps["customdata"]["bdata"]), "<f4")
    (gap,) = np.flatnonzero(np.isnan(times))
    assert times[[gap - 1, gap + 1]] == pytest.approx([10, 15], abs=0.5)


def test_level_flight_far_from_the_origin_is_drawn_level():
    origin = np.array([-35.3, 149.0, 600.0])
    places = geodesy.to_enu(origin + [(0.0, 0.0, 60.0), (0.2, 0.0, 60.0)], origin)
    assert plots._heights(Trajectory(np.arange(2), places), origin) == pytest.approx(660, abs=0.01)


def test_the_attitude_is_as_a_pilot_reads_it():
    """The nose points north and 30° up, and then the right wing is 30° down."""
    c, s = np.sqrt(0.75), 0.5
    axes = [[(0, c, s), (-1, 0, 0), (0, -s, c)], [(1, 0, 0), (0, c, s), (0, -s, c)]]
    angles = plots.angles(np.transpose(axes, (0, 2, 1)))
    assert angles == pytest.approx(np.array([(0, 30, 0), (30, 0, 90)]))


def test_an_hours_report_is_under_15_mb_and_keeps_its_peaks_and_changes(result):
    """A short run is repeated for an hour at 30 Hz, with a full map and one brief loss."""
    recording = open_recording(result.parent / NAME, Parameters(), Choices())
    run, pipeline, seen = run_recording(recording, Parameters()), Pipeline(Parameters()), []
    pipeline.on_tracked = seen.append
    estimate = next(pipeline.run(measurements(**FLIGHT)))
    stamps, album = START + np.arange(108_000) * SECOND // 30, Album(108_000)
    for k in range(0, len(stamps), 30):
        health = replace(estimate.health, state=State.LOST if k == 54_330 else State.GOOD)
        album.add(replace(estimate, health=health), pipeline)
        album.add(replace(seen[0], stamp=int(stamps[k])), pipeline)
    rows, random = np.arange(len(stamps)) % len(run.in_map), np.random.default_rng(0)
    record = replace(run.record, stamps=stamps, health=run.record.health[rows])
    record.health["protection"][54_331] = 777.0
    cloud = {"positions": random.normal(0, 200, (200_000, 3))}
    cloud["colours"] = random.integers(2**24, size=200_000, dtype=np.uint32)
    run = replace(
        run, in_map=replace(run.in_map[rows], stamps=stamps), record=record,
        speeds=run.speeds[rows], sights=run.sights[rows],
        points=replace(run.points, **cloud), stored=replace(run.stored, **cloud),
    )  # fmt: skip
    assert len(render(run, summarise(run, None), None, album).encode()) < 15e6
    kept = np.array([picture.stamp for picture in album.pictures])
    assert stamps[54_330] in kept and np.diff(kept).max() < 60 * SECOND and kept[-1] > stamps[-1800]
    band = [*plots.against_time(run, None)][1][1]["data"][0]["y"]["bdata"]
    assert np.frombuffer(base64.b64decode(band), "<f4").max() == record.health["protection"].max()
