"""The user sees the traceback of their code, and can stop it in a debugger."""

import os
import select
import sys

import pytest

from dsr_bench import leaderboard, learn
from processes import start_dsr, unix_only


def raise_key_error():
    return {}["missing"]


class FailingPolicy:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return raise_key_error()


class StatelessPolicy:
    def predict(self, observation):
        return observation[:, 0]


@pytest.mark.parametrize(
    "run",
    [
        lambda scenarios: leaderboard(scenarios, {"mine": lambda scenario: raise_key_error()}, 10),
        lambda scenarios: leaderboard(scenarios, {"mine": lambda scenario: FailingPolicy()}, 10),
        lambda scenarios: leaderboard(scenarios, [], 10, trainers={"mine": lambda task: FailingPolicy()}),
        lambda scenarios: learn(scenarios, {"mine": lambda *arguments: raise_key_error()}, 2, 2),
    ],
    ids=["factory", "predict", "trained policy", "learner"],
)
def test_an_error_prints_its_traceback_once_and_its_row_names_the_innermost_line(run, capsys):
    rows = run(["bistros", "clinics"]).rows
    line_number = raise_key_error.__code__.co_firstlineno + 1
    assert [row.note for row in rows] == [f"KeyError: 'missing' (test_debugging.py, line {line_number})"] * 2
    assert capsys.readouterr().err.count('return {}["missing"]') == 1


def test_different_errors_each_print_a_traceback(capsys):
    trainers = {"first": lambda task: raise_key_error(), "second": lambda task: 1 / 0, "third": lambda task: None}
    leaderboard("bistros", [], 10, trainers=trainers, seeds=2)
    assert capsys.readouterr().err.count("Traceback (most recent call last)") == 2


def test_a_predict_without_state_gets_the_expected_signature():
    (row,) = leaderboard("bistros", [], 10, trainers={"mine": lambda task: StatelessPolicy()}).rows
    assert all(name in row.note for name in ("state", "episode_start", "deterministic"))


@unix_only
@pytest.mark.slow
def test_a_breakpoint_has_a_usable_prompt_on_a_terminal(project):
    terminal, device = os.openpty()
    arguments = ["leaderboard", "--policy=greedy", "--episodes=30", "--trainer=side_effects:debug", "--no-figures"]
    variables = {"TERM": "xterm", "PYTHONPATH": os.pathsep.join(sys.path)}
    process = start_dsr(*arguments, variables=variables, stdin=device, stdout=device, stderr=device)
    output = b""

    def read_until(expected):
        nonlocal output
        while expected not in output:
            assert select.select([terminal], [], [], 120)[0], output
            output += os.read(terminal, 4096)

    try:
        read_until(b"(Pdb) ")
        # A progress bar would redraw itself over the prompt.
        assert not select.select([terminal], [], [], 1)[0]
        os.write(terminal, b"p task.horizon + 1000\ncontinue\n")
        read_until(b"1040")
        read_until(b"Wrote ")
        assert process.wait(60) == 0
    finally:
        process.kill()
        os.close(terminal)
        os.close(device)
