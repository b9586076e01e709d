import shutil
from pathlib import Path

import pandas as pd
import pytest

from dsr_bench import leaderboard, load_results
from dsr_bench.methods.algorithm_registry import TRAINERS
from dsr_bench.methods.registry import BASELINES
from dsr_bench.runs.earlier_results import PUBLISHED_DIRECTORY
from dsr_gym import InputWarning, Scenario, draw_suite, load_scenario
from dsr_gym.scenario.drawn_suites import DRAWN_SUITES
from examples import SAMPLES
from factories import Always
from trainers import bandit


def make_constant_policy(action):
    return {"mine": lambda _: Always(action)}


def rename_scenario(name, new_name):
    return Scenario.from_dict(load_scenario(name).to_dict() | {"name": new_name})


@pytest.fixture
def earlier_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return leaderboard(
        "bistros", ["optimal", make_constant_policy(1)], 200, out="old", trainers=[bandit], steps=[500, 900], seeds=2
    )


@pytest.mark.slow
def test_earlier_rows_are_marked_and_ranked_with_new_rows_of_the_same_name(earlier_results):
    results = leaderboard(
        rename_scenario("bistros", "lunch"), ["greedy", make_constant_policy(0)], 200, out="new", compare="old"
    )
    rows = {row.name: row for row in results.rows}
    for row in earlier_results.rows:
        compared = rows[f"{row.name} [old]"]
        assert (compared.scenario, compared.source, compared.mean, compared.low, compared.steps) == (
            "lunch",
            "old",
            row.mean,
            row.low,
            row.steps,
        )
    assert [(rows[name].rank, rows[name].source) for name in ("optimal [old]", "greedy")] == [(1, "old"), (2, "")]
    assert (rows["mine"].mean, results.rows[-1].name) == (pytest.approx(0, abs=3), "mine")
    pair = next(pair for pair in results.boards[0].pairs if (pair.policy, pair.other) == ("greedy", "mine [old]"))
    assert pair.low == rows["greedy"].low - rows["mine [old]"].high
    assert len(results.summary) == 6
    assert "was not evaluated again" in Path("new/report.html").read_text("utf-8")
    recompared = leaderboard("bistros", [], compare=["new", "old"])
    assert {row.name for row in recompared.rows} == {name if "[" in name else f"{name} [new]" for name in rows}


@pytest.mark.slow
def test_nested_sources_with_the_same_path_stay_distinct(earlier_results):
    leaderboard("bistros", make_constant_policy(2), 20, out="new", compare="old")
    shutil.rmtree("old")
    Path("new").rename("old")
    lines = [line for line in leaderboard("bistros", [], compare="old").summary if line.policy == "mine"]
    assert {line.source: line.played for line in lines} == {"old": 1, "old via old": 1}


@pytest.mark.slow
def test_only_missing_default_policies_are_evaluated(earlier_results):
    evaluated = {row.policy for row in leaderboard("bistros", episodes=20, compare="old").rows if not row.source}
    assert ("greedy" in evaluated, "optimal" in evaluated) == (True, False)


@pytest.mark.slow
def test_mismatched_scenarios_are_rejected_before_training(earlier_results):
    def fail_if_trained(task):
        pytest.fail("trained")

    with pytest.raises(ValueError, match="none of these scenarios, and only rows of bistros"):
        leaderboard("clinics", trainers=[fail_if_trained], compare="old")
    with pytest.raises(ValueError, match="'bistros' has other numbers"):
        leaderboard(rename_scenario("clinics", "bistros"), trainers=[fail_if_trained], compare="old")
    with pytest.warns(InputWarning, match="old has no rows for clinics"):
        assert len(leaderboard(["bistros", "clinics"], ["greedy"], 20, compare="old").boards[1].rows) == 1


@pytest.mark.slow
def test_invalid_compare_arguments_are_reported(dsr, earlier_results):
    dsr("leaderboard", "--compare=old", "--out=./old").assert_mistake("would be replaced", "another --out")
    dsr("leaderboard", "--compare=nowhere").assert_mistake("nowhere", "results.json")
    dsr("leaderboard", "random-herding", "--draw=1", "--compare=published").assert_mistake("random-herding, draw 0")
    assert load_results("old") == earlier_results


def test_earlier_failure_is_shown_but_does_not_fail_this_run(dsr):
    assert dsr("leaderboard", "--policy=factories:raise_key_error", "--out=old").status == 1
    outcome = dsr("leaderboard", "--policy=greedy", "--compare=old")
    assert (outcome.status, "factories:raise_key_error [old]: KeyError" in outcome.out) == (0, True)


@pytest.mark.parametrize("version", [1, 4])
def test_released_results_can_be_compared_and_keep_their_versions(dsr, version):
    shutil.copytree(SAMPLES / f"results-{version}", "old")
    stored = load_results("old")
    scenario = {1: SAMPLES / "scenario-1.json", 4: SAMPLES / "scenario-2.json"}[version]
    assert dsr("leaderboard", scenario, "--policy=random", "--episodes=20", "--compare=old").status == 0
    rows = pd.read_csv("results/results.csv").groupby("source", dropna=False)
    compared = rows.get_group("old")
    assert compared["mean"].dropna().tolist() == pytest.approx([row.mean for row in stored.boards[0].rows if row.mean])
    assert compared.versions.str.contains(stored.versions["source"]).all()


@pytest.mark.slow
def test_trainer_is_ranked_with_published_rows(dsr):
    names = ["random-standard-0-02", "random-standard-0-03"]
    outcome = dsr("leaderboard", *names, "--trainer=trainers:bandit", "--compare=published", "--episodes=50")
    assert outcome.status == 0
    results = load_results("results")
    assert {row.policy for row in results.rows if not row.source} == {"trainers:bandit"}
    table = [line.split() for line in outcome.out.splitlines() if line.lstrip().startswith("100,000 ")]
    assert (len(table), table[-1][2]) == (7, "trainers:bandit")
    assert table[-1][1].endswith("7")
    assert set(pd.read_csv("results/suites.csv").suite) == {"random-standard, draw 0"}


@pytest.mark.slow
def test_published_rows_are_complete_and_reproducible():
    published = load_results(PUBLISHED_DIRECTORY)
    assert list(published.suites) == [f"{name}, draw 0" for name in DRAWN_SUITES]
    for name, suite in published.suites.items():
        trainers = set(TRAINERS) - ({"ppo-counts"} if name.startswith("large") else set())
        trained = {(line.policy, line.steps): line.played for line in suite.summary if line.steps}
        assert trained == {(trainer, steps): 20 for trainer in trainers for steps in (100_000, 1_000_000)}
    assert not published.failed
    rows = leaderboard(
        "random-herding-0-04", ["greedy", "ppo-general"], trainers="estimate-and-plan", compare="published"
    ).rows
    means = {row.name: row.mean for row in rows}
    for name in ("greedy", "ppo-general", "estimate-and-plan (100,000 steps)"):
        assert means[name] == pytest.approx(means[f"{name} [published]"], rel=1e-3)


def test_every_test_scenario_has_published_rows_with_a_proven_reference():
    boards = load_results(PUBLISHED_DIRECTORY).boards
    expected = [scenario.fingerprint for suite in DRAWN_SUITES for scenario in draw_suite(suite)]
    assert [board.rows[0].scenario_hash for board in boards] == expected
    for board in boards:
        assert set(BASELINES) - {row.policy for row in board.rows} == {"as-logged"}
        assert board.reference.hindsight is None
        assert all(row.reference == board.reference.proven for row in board.rows)
        assert (board.reference.optimum is None) == board.suite.startswith("large")
