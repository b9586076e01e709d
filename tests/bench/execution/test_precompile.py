import os
import subprocess
import sys

import pytest

from dsr_bench import leaderboard
from dsr_bench.runs import precompile
from dsr_gym.support.kernels.compile_notice import about_to_compile
from factories import Always


@pytest.fixture
def processes(monkeypatch):
    """The processes that were started. Each sleeps instead of compiling."""
    leaderboard("bistros", {"mine": lambda scenario: Always(1)}, 2)
    started = []
    popen = subprocess.Popen

    def start_sleeping(command, **options):
        started.append(popen([sys.executable, "-c", "import time; time.sleep(600)"], **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", start_sleeping)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1}, raising=False)
    return started


def run_with_missing_kernels():
    def build_policy(scenario):
        about_to_compile()
        about_to_compile()
        return Always(1)

    assert leaderboard("bistros", {"mine": build_policy}, 2).rows[0].status == "ok"


def test_one_process_starts_when_a_kernel_is_missing_and_ends_with_the_run(processes):
    run_with_missing_kernels()
    (process,) = processes
    assert process.poll() is not None


def test_no_process_starts_if_only_one_core_is_usable(processes, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {5})
    run_with_missing_kernels()
    assert not processes


def test_no_process_starts_with_cached_kernels_or_after_the_run(processes):
    leaderboard("bistros", {"mine": lambda scenario: Always(1)}, 2)
    about_to_compile()
    assert not processes


@pytest.mark.slow
@pytest.mark.thorough
def test_the_process_caches_the_leaderboards_kernels_and_the_command_reports_compilation(tmp_path):
    def run_module(*arguments, stdin=None):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-m", *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, stdin=stdin, capture_output=True, text=True, check=True
        ).stderr

    def list_kernels():
        return sorted(file.name for name in ("_recommend", "_transfer") for file in tmp_path.rglob(f"{name}-*.nbc"))

    # Without a parent to hold its input open, it exits at once.
    run_module(precompile.__name__, stdin=subprocess.DEVNULL)
    assert not list_kernels()
    read_fd, write_fd = os.pipe()
    with open(read_fd) as stdin, open(write_fd, "w"):
        assert run_module(precompile.__name__, stdin=stdin) == ""
    precompiled = list_kernels()
    command = ("dsr_bench", "leaderboard", "three-services", "--policy", "lpga", "--policy", "qptas", "--out")
    assert run_module(*command, "first").count("compiling for this machine") == 1
    assert "compiling" not in run_module(*command, "second")
    assert len(precompiled) == 2
    assert list_kernels() == precompiled
