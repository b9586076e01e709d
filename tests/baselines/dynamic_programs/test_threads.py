"""The dynamic program on several threads."""

import os
import threading

import numpy as np
import pytest

from dsr_baselines.dynamic_programs import axis_groups, sweeps
from dsr_baselines.dynamic_programs.backward_induction import CappedProgram, solve_backwards
from dsr_baselines.dynamic_programs.cap_use import slot_chances
from dsr_baselines.dynamic_programs.state_space import StateSpace
from dsr_baselines.dynamic_programs.threads import one_thread, thread_count
from dsr_gym import random_scenario
from dsr_gym.simulation.model_arrays import model_of
from examples import scenario


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(8)), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(sweeps, "_LEAST_STATES_FOR_A_THREAD", 1)
    monkeypatch.setattr(sweeps, "_PIECE", 500)
    monkeypatch.setattr(sweeps, "_LEAST_LANES", 16)


def space():
    services = random_scenario(7, 12, 3, general=True).to_dict()["services"]
    services[0]["count"] = 3
    model = model_of(scenario(*services, horizon=12))
    caps = np.maximum(model.initial, [2, 3, 4, 3, 3, 4, 3])
    return StateSpace(model, caps, lenient=caps > 0)


@pytest.mark.slow
@pytest.mark.usefixtures("eight_cores")
@pytest.mark.parametrize(("inner_rows", "most_rows"), [(1, 1), (128, 64), (10**6, 1)])
def test_no_bit_depends_on_the_number_of_threads(monkeypatch, inner_rows, most_rows):
    monkeypatch.setattr(axis_groups, "_LEAST_INNER_ROWS", inner_rows)
    monkeypatch.setattr(axis_groups, "_MOST_ROWS", most_rows)
    results = set()
    for threads in (1, 2, 3, 7):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        program = CappedProgram(space())
        results.add((program.first_values.tobytes(), program.slots.tobytes(), slot_chances(program).tobytes()))
    assert len(results) == 1


@pytest.mark.usefixtures("eight_cores")
def test_the_threads_end_with_a_solution_that_is_abandoned():
    before, periods = set(threading.enumerate()), solve_backwards(space())
    next(periods)
    started = set(threading.enumerate()) - before
    assert started
    del periods
    assert not any(thread.is_alive() for thread in started)


@pytest.mark.usefixtures("eight_cores")
@pytest.mark.parametrize(("setting", "threads"), [("", 8), ("3", 3), ("4,2", 4), ("64", 8), ("0", 1), ("many", 8)])
def test_the_number_of_threads_follows_the_cores_and_the_usual_setting(monkeypatch, setting, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    with one_thread():
        assert thread_count() == 1
    assert thread_count() == threads


@pytest.mark.usefixtures("eight_cores")
def test_it_is_solved_also_when_no_thread_can_be_started(monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("cannot schedule new futures after interpreter shutdown")

    value = CappedProgram(space()).value
    monkeypatch.setattr(sweeps.ThreadPoolExecutor, "submit", refuse)
    assert CappedProgram(space()).value == value
