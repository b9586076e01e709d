import gc
import os
import shutil
import signal
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from dsr_bench.cli import main
from dsr_gym.support.kernels import compile_notice

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The docs' examples take longest. At the end of a parallel run, they would leave the other workers idle."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


def pytest_collection_finish():
    """The libraries are loaded by now. Searching their millions of objects for cycles would slow every test."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Coverage sees kernels only uncompiled. A test can then take hours, and has reached most of its lines by 2 s."""
    if not os.environ.get("NUMBA_DISABLE_JIT"):
        return (yield)

    def give_up(_, frame):
        # A library could be left half imported, and between two lines pytest could not report the skip.
        if frame.f_globals.get("__name__", "").startswith("dsr_") and frame.f_lineno is not None:
            signal.setitimer(signal.ITIMER_REAL, 0)
            pytest.skip("too slow without compiled kernels")

    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, 2, 0.01)
    try:
        # The random generators overflow on purpose.
        with np.errstate(over="ignore"):
            return (yield)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def assert_mistake(self, *words):
        assert self.status == 2
        (line,) = self.err.splitlines()
        assert all(word in line for word in words), line


@pytest.fixture
def dsr(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    # Whether a test is the first to need a kernel must not change what it sees.
    monkeypatch.setattr(compile_notice, "tell", lambda: None)

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def project(dsr, monkeypatch):
    """The working directory, with a copy of the trainers in tests/cases."""
    source = Path(__file__).parent / "cases/trainers"
    directory = shutil.copytree(source, Path("project").resolve(), ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.chdir(directory)
    monkeypatch.syspath_prepend(directory / "elsewhere")
    return directory


@pytest.fixture(scope="session")
def mean_by_action():
    """The revenue on 30 episodes of bistros of the policy that always takes each action."""
    from dsr_bench import leaderboard
    from factories import Always

    policies = {str(action): lambda _, action=action: Always(action) for action in range(5)}
    return {int(row.policy): row.mean for row in leaderboard("bistros", policies, 30).rows}
