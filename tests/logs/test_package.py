import subprocess
import sys
from pathlib import Path

import pytest

import dsr_gym
import dsr_logs
from dsr_gym import InputWarning, ScenarioError
from example_logs import queue_log


@pytest.mark.parametrize("name", ["Fit", "FitCheck", "fit_log", "import_services"])
def test_the_released_names_are_forwarded(name):
    assert getattr(dsr_gym, name) is getattr(dsr_logs, name)


def test_the_environment_loads_nothing_of_the_logs():
    program = (
        "import importlib, pkgutil, sys, dsr_gym\n"
        "for module in pkgutil.walk_packages(dsr_gym.__path__, 'dsr_gym.'): importlib.import_module(module.name)\n"
        "assert {'Fit', 'FitCheck', 'fit_log', 'import_services'} <= set(dir(dsr_gym))\n"
        "print({'pandas', 'openpyxl', 'dsr_logs'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize(
    ("keywords", "in_python", "flag"),
    [
        ({}, "`gamma` and `join_prob`", "--gamma and --join-prob"),
        ({"join_prob": 2}, "`join_prob` must be", "--join-prob must be"),
        ({"date_order": "mym"}, "`date_order`", "--date-order"),
        ({"gamma": 1.1, "join_prob": 1, "service_time": 30}, "`period=30`", "--period 30"),
    ],
)
def test_an_error_names_the_keyword_in_python_and_the_flag_on_the_command_line(dsr, keywords, in_python, flag):
    queue_log(1, 300, 0.5, 2).to_csv(log := "log.csv", index=False)
    flags = [f"--{keyword.replace('_', '-')}={value}" for keyword, value in keywords.items()]
    outcome = dsr("fit", log, "--period=60", "--out=a.json", *flags)
    assert outcome.status == 2
    assert flag in outcome.err
    assert in_python not in outcome.err
    # After the command, so that its way of naming must have ended with it.
    with pytest.raises(ScenarioError, match=in_python) as error:
        dsr_logs.fit_log(log, 60, **keywords)
    assert flag not in str(error.value)


def test_python_and_the_command_write_the_same_scenario(dsr):
    queue_log(5, 600, 0.5, 10).to_csv("log.csv", index=False)
    assert dsr("fit", "log.csv", "--period=60", "--gamma=1.0001", "--join-prob=1", "--out=a.json").status == 0
    with pytest.warns(InputWarning):
        dsr_logs.fit_log("log.csv", 60, gamma=1.0001, join_prob=1).scenario.save("b.json")
    assert "--servers auto" in Path("a.json").read_text("utf-8") == Path("b.json").read_text("utf-8")
