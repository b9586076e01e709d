"""The reference is generated from the docstrings, so they must be complete, and their examples must pass."""

import doctest
import inspect
import re

import pytest

import dsr_agents
import dsr_baselines
import dsr_bench
import dsr_gym
import dsr_logs
from examples import ROOT

PUBLIC = {
    name: getattr(package, name)
    for package in (dsr_gym, dsr_baselines, dsr_agents, dsr_logs, dsr_bench)
    for name in package.__all__
}
NAMES_WITH_EXAMPLE = [
    *("DSREnv", "DSRVectorEnv", "Scenario", "load_scenario", "evaluate", "fit_log"),
    *("Optimal", "LPGA", "QPTAS", "solve_lp", "regret", "train", "load", "make_vec_env", "leaderboard", "learn"),
]


def iter_own_members(target):
    """Yield our public methods and properties, except undocumented overrides of a library's base class."""
    own_bases = [base for base in getattr(target, "__mro__", ()) if base.__module__.startswith("dsr_")]
    library_bases = [base for base in getattr(target, "__mro__", ()) if base not in own_bases]
    for name, member in inspect.getmembers(target):
        is_code = inspect.isroutine(member) or isinstance(member, property)
        is_own = not name.startswith("_") and any(name in vars(base) for base in own_bases)
        if is_code and is_own and (member.__doc__ or not any(hasattr(base, name) for base in library_bases)):
            yield name, member


def get_parameter_names(target):
    if target is dsr_gym.Policy or not callable(target) or (inspect.isclass(target) and issubclass(target, Exception)):
        return set()
    return {name for name in inspect.signature(target).parameters if name != "self" and not name.startswith("_")}


def get_documented_names(target):
    entries = re.findall(r"^    (\w+(?:, \w+)*): ", inspect.cleandoc(target.__doc__), re.M)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_name_documents_its_parameters(name):
    for label, target in [(name, PUBLIC[name]), *iter_own_members(PUBLIC[name])]:
        assert target.__doc__, label
        assert get_parameter_names(target) <= get_documented_names(target), label


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")
@pytest.mark.parametrize(
    "name", sorted({*NAMES_WITH_EXAMPLE, *(n for n in PUBLIC if ">>>" in (PUBLIC[n].__doc__ or ""))})
)
def test_docstring_example_passes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = re.search(r"title=log.csv\n(.*?)```", (ROOT / "docs/fitting.md").read_text("utf-8"), re.S)
    (tmp_path / "log.csv").write_text(log[1])
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(PUBLIC), name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
