"""``bench`` replaces one section of the page of figures, and says where its figures come from."""

import os
import platform
import re
import subprocess

import pytest

from vslam_observer_ros import __version__
from vslam_observer_ros.cli import bench
from vslam_observer_ros.files import provenance
from vslam_observer_ros.files.figures_page import read_page, write_section

PAGE = """# Figures

Drift is in percent, and σ in metres.

<a name="seeds"></a>

## Old title

Old table

<a name="real"></a>

## Real flights

| Drift |
| --- |
| 1.0 |
"""


def seeds(setup):
    """The seeds.

    Nothing is flown.
    """
    return f"| First | Last |\n| --- | --- |\n| {setup.seeds[0]} | {setup.seeds[-1]} |\n"


def interrupted(setup):
    raise KeyboardInterrupt


@pytest.fixture
def page(tmp_path, monkeypatch):
    """The default page, in a folder of its own, with two more suites that take no time."""
    monkeypatch.chdir(tmp_path)
    for suite in (seeds, interrupted):
        monkeypatch.setitem(bench._SUITES, suite.__name__, suite)
    (path := tmp_path / "docs" / "figures.md").parent.mkdir()
    path.write_text(PAGE, encoding="utf-8")
    return path


def test_a_suite_replaces_its_own_section_and_nothing_else(cli, page):
    status, printed = cli("bench", "seeds", "--seeds", 3)
    new = (
        "## The seeds\n\nNothing is flown.\n\n| First | Last |\n| --- | --- |\n| 100 | 102 |\n\n"
        "Measured by `vslam-observer bench seeds --seeds 3` "
        f"at {provenance.commit()}, on {provenance.machine()}."
    )
    assert status == 0 and new in printed
    assert page.read_text(encoding="utf-8") == PAGE.replace("## Old title\n\nOld table", new)


def test_a_new_section_goes_at_the_end_of_a_page_that_is_made_if_need_be(page):
    write_section(page, "new", r"## New \1")
    assert page.read_text(encoding="utf-8") == PAGE + '\n<a name="new"></a>\n\n## New \\1\n'
    write_section(other := page.parent / "board" / "mine.md", "new", "## New")
    assert read_page(other) == ("# Figures", {"new": "## New"})


def test_the_page_names_no_path_and_no_host(cli, page, tmp_path):
    paths = "--px4", tmp_path / "bin" / "px4", "--data", tmp_path, "--out", tmp_path, "--page", page
    assert cli("bench", "--suite", "seeds", *paths)[0] == 0
    source = read_page(page)[1]["seeds"].splitlines()[-1]
    assert "`vslam-observer bench seeds --px4 px4`" in source and str(tmp_path) not in source
    assert re.search(r", on .+ with \d+ cores? and Python 3\.\d+\.$", source)
    assert platform.node() not in source.split()


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["real", "--data", "."], 1, "no recordings"),
        (["interrupted"], 130, "interrupted"),
        (["seeds", "rouhg"], 1, "rough"),
        ([], 1, "rough"),
    ],
)
def test_a_run_that_measures_nothing_leaves_the_page_as_it_was(cli, page, words, status, cause):
    ended, said = cli("bench", *words)
    assert ended == status and cause in said
    assert page.read_text(encoding="utf-8") == PAGE


def test_the_suites_that_finished_before_an_interruption_are_kept(cli, page):
    assert cli("bench", "seeds", "interrupted")[0] == 130
    assert "| 100 | 104 |" in read_page(page)[1]["seeds"]


def test_an_interruption_while_writing_leaves_the_page_whole(page, monkeypatch):
    monkeypatch.setattr(os, "replace", lambda *paths: interrupted(None))
    with pytest.raises(KeyboardInterrupt):
        write_section(page, "real", "## New")
    assert page.read_text(encoding="utf-8") == PAGE and list(page.parent.iterdir()) == [page]


@pytest.mark.parametrize("content", [PAGE.encode("utf-16"), 2 * PAGE.encode()], ids=["16", "twice"])
def test_a_page_that_would_lose_text_is_refused_before_the_run(cli, page, content):
    page.write_bytes(content)
    status, said = cli("bench", "interrupted")
    assert status == 1 and "figures.md" in said and page.read_bytes() == content


def test_the_commit_is_that_of_the_source_that_ran(tmp_path):
    def git(*words):
        command = ["git", "-C", tmp_path, "-c", "user.name=A", "-c", "user.email=a@example.com"]
        return subprocess.check_output([*command, *words], text=True)

    (package := tmp_path / "package").mkdir()
    (package / "__init__.py").touch()
    git("init")
    git("commit", "--allow-empty", "-m", "Begin another project")
    assert provenance.commit(package) == f"version {__version__}"
    git("add", ".")
    git("commit", "-m", "Add the package")
    name = git("rev-parse", "HEAD")[:7]
    (tmp_path / "figures.md").touch()
    assert provenance.commit(package) == f"commit {name}"
    (package / "__init__.py").write_text("GAIN = 2")
    assert provenance.commit(package) == f"commit {name} with uncommitted changes"
