"""The recipes of docs/contributing.md. Each test fails when one of their steps is forgotten.

The published rows of every trainer and suite are checked in `bench/leaderboard/test_compare.py`.
"""

import ast
import importlib
import inspect
import pkgutil

import pytest

import dsr_baselines
from dsr_baselines.policies.markov import MarkovPolicy
from dsr_baselines.policies.virtual_queues import CoupledPolicy
from dsr_bench import Row, load_results
from dsr_bench.methods import registry
from dsr_bench.methods.algorithm_registry import TRAINERS
from dsr_bench.reports.csv_files import RESULTS_HEADER
from dsr_bench.statistics.records import FORMAT
from dsr_gym.scenario.drawn_suites import DRAWN_SUITES, stored_test_set
from examples import ROOT, SAMPLES

TRAINER_FILES = sorted((ROOT / "scripts/dsr_bench/trainers").glob("[!_]*.py"))
ONLY_IN_JSON = {"checkpoints", "libraries", "one_agent", "pooled", "varied", "varied_from", "warnings"}


def read_docs_page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def test_every_baseline_is_registered_and_described():
    for module in pkgutil.walk_packages(dsr_baselines.__path__, "dsr_baselines."):
        for name, member in vars(importlib.import_module(module.name)).items():
            bases = (MarkovPolicy, CoupledPolicy)
            if inspect.isclass(member) and issubclass(member, bases) and member not in bases:
                assert vars(registry).get(name) is member, f"add {name} to BASELINES"
    assert [name for name in registry.BASELINES if f"`{name}`" not in read_docs_page("baselines.md")] == []


def test_every_trainer_is_registered_and_described():
    registered = {address.module.rpartition(".")[2] for address in TRAINERS.values()}
    assert registered == {file.stem for file in TRAINER_FILES}
    assert [name for name in TRAINERS if f"`{name}`" not in read_docs_page("benchmarking.md")] == []


@pytest.mark.parametrize("file", TRAINER_FILES, ids=lambda file: file.name)
def test_trainer_imports_only_public_names(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("dsr_") and "." in alias.name for alias in node.names)
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("dsr_")):
            assert not node.level
            assert "." not in node.module
            assert {alias.name for alias in node.names} <= set(importlib.import_module(node.module).__all__)


def test_every_suite_has_its_own_seed_a_stored_test_set_and_a_description():
    assert len({suite.seed for suite in DRAWN_SUITES.values()}) == len(DRAWN_SUITES)
    assert [name for name in DRAWN_SUITES if not stored_test_set(name).exists()] == []
    assert [name for name in DRAWN_SUITES if f"`{name}`" not in read_docs_page("scenarios.md")] == []


def test_every_row_field_is_a_column_of_newest_sample():
    header = RESULTS_HEADER.format(study="")
    assert set(Row.model_fields) - set(header.split(",")) == ONLY_IN_JSON
    sample = SAMPLES / f"results-{FORMAT}"
    assert (sample / "results.csv").read_text("utf-8-sig").splitlines()[0] == header
    assert load_results(sample).rows
