"""BLAS has one thread for the package's work, and a user's program keeps its own threads."""

import os
import subprocess
import sys
from threading import Event, Thread, current_thread

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from vslam_observer_ros import Imu, Pipeline
from vslam_observer_ros.pipeline import pipeline

SAMPLE = Imu(10**9, np.zeros(3), np.zeros(3))


def threads():
    """The fewest of any BLAS, as one that the pipeline does not use may keep its own."""
    return min(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def printed(program):
    """By a new Python, which has no word on threads in its environment."""
    environment = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    count = "from threadpoolctl import threadpool_info as i; print(i()[0]['num_threads'])"
    command = [sys.executable, "-c", f"{program}; {count}"]
    return int(subprocess.check_output(command, env=environment).split()[-1])


@pytest.fixture
def seen(monkeypatch):
    """The number of threads at each step of the stages, in a program that has asked for three."""
    counts, add = [], pipeline.Pipeline.add
    monkeypatch.setattr(pipeline.Pipeline, "add", lambda *a: counts.append(threads()) or add(*a))
    with threadpool_limits(3, "blas"):
        yield counts


def test_only_the_pipelines_own_work_is_limited(seen):
    def source():
        for _ in range(2):
            seen.append(threads())
            yield SAMPLE

    list(Pipeline().run(source()))
    assert seen == [3, 1, 3, 1] and threads() == 3


def test_pipelines_that_overlap_leave_the_users_setting(monkeypatch):
    entered, leave = Event(), Event()
    second = Thread(target=Pipeline().add, args=[SAMPLE])

    def overlap(*_):
        if current_thread() is second:
            entered.set()
            leave.wait(10)
        else:
            second.start()
            assert entered.wait(10)
        return []

    monkeypatch.setattr(pipeline.Pipeline, "add", overlap)
    with threadpool_limits(3, "blas"):
        Pipeline().add(SAMPLE)  # the first to begin is the first to end
        leave.set()
        second.join()
        assert threads() == 3


def test_importing_the_package_first_takes_no_threads_from_a_program():
    assert printed("from vslam_observer_ros import Pipeline") == printed("import numpy")


def test_the_command_starts_with_one_thread():
    assert printed("import vslam_observer_ros.cli.main, numpy") == 1


def test_a_nodes_executable_imports_nothing_that_starts_the_threads_too_early():
    program = "import vslam_observer_ros.nodes.main as m; m.start_with_one_blas_thread()"
    assert printed(f"{program}; import numpy") == 1
