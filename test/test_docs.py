"""The docs' links lead somewhere, their commands are valid, and their figures are measured."""

import re
import shlex
from pathlib import Path

import pytest

from vslam_observer_ros.cli import bench
from vslam_observer_ros.cli.main import build_parser
from vslam_observer_ros.files.figures_page import read_page
from vslam_observer_ros.parameters import files, launch_arguments

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])

MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


def anchors(page):
    """Those that GitHub makes of the headings, and those that are written out."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    made = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
    return made | set(re.findall(r'<a name="(.+?)">', prose(page)))


def first_table(text):
    """Each row as a dictionary by column."""
    lines = re.search(r"(^\|.*\n)+", text + "\n", re.M)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def commands(program):
    """The words after a program's name, in each command of the manual's shell blocks and prose."""
    found = set()
    for page in MANUAL:
        blocks = re.findall(r"```sh\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
        lines = re.split(r"\n|&&", "".join(blocks).replace("\\\n", " "))
        for line in [*lines, *re.findall(r"`([^`]+)`", prose(page))]:
            if line.strip().startswith(f"{program} "):
                found.add(tuple(shlex.split(line.strip().removeprefix(program), comments=True)))
    assert found, program
    return [pytest.param(words, id=" ".join(words)) for words in sorted(found)]


@pytest.mark.parametrize("words", commands("vslam-observer"))
def test_every_command_parses_and_names_presets_and_suites_that_exist(words):
    if "--help" in words:
        with pytest.raises(SystemExit, match="0"):
            build_parser().parse_args(words)
        return
    arguments = vars(build_parser().parse_args(words))
    assert arguments["command"] == words[0]
    assert set(arguments.get("suites", ())) <= {*bench._SUITES, "SUITE"}  # which stands for any
    files.load(arguments.get("preset", ""))


@pytest.mark.parametrize("words", commands("ros2 launch vslam_observer_ros"))
def test_every_launch_gives_valid_parameters_with_the_rig_of_the_first_flight(
    words, tmp_path, monkeypatch
):
    guide = (ROOT / "docs" / "first-flight.md").read_text(encoding="utf-8")
    (tmp_path / "rig.yaml").write_text(re.search(r"```yaml\n(.*?)```", guide, re.S)[1])
    monkeypatch.chdir(tmp_path)
    source = re.search(r'describe\((?:"(\w*)")?', (ROOT / "launch" / words[0]).read_text())[1]
    given = dict(word.split(":=") for word in words[1:])
    assert given.keys() <= launch_arguments.arguments_of(source or "").keys()
    launch_arguments.parameters_from({"preset": "", "params": ""} | given)  # refuses a bad value


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_page_of_figures_has_a_section_for_each_suite_and_each_table_has_its_source():
    sections = read_page(ROOT / "docs" / "figures.md")[1]
    assert sections.keys() == bench._SUITES.keys()
    for name, text in sections.items():
        source = rf"Measured by `vslam-observer bench {name}\b.*` at commit \w{{7}}, on .+\.$"
        assert "|" not in text or re.search(source, text), name


def test_the_readme_gives_the_figures_of_the_page_and_says_which_are_simulated():
    sections = read_page(ROOT / "docs" / "figures.md")[1]
    link = re.compile(r'\[([\d.]+) (\S+)\]\(docs/figures\.md#(\w+) "(.+?); (.+?)"\)')
    for headline in first_table(prose(ROOT / "README.md")):
        figures = link.findall(headline["Result"])
        assert figures and not re.search(r"\d", link.sub("", headline["Result"])), headline
        for number, unit, suite, row, column in figures:
            rows = {next(iter(cells.values())): cells for cells in first_table(sections[suite])}
            assert rows[row][column] == number and column.endswith(f"({unit})"), headline
            simulated = "(simulated)" in sections[suite].splitlines()[0]
            assert headline["Data"] == ("Simulated" if simulated else "Real")
