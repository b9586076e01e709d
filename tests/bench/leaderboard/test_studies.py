import csv
import runpy
from pathlib import Path

import pytest

from dsr_baselines import Greedy, NotApplicable, Optimal
from dsr_bench import leaderboard, load_results
from dsr_bench.reports.charts import LogShareAxis, build_study_charts
from dsr_bench.reports.summary_tables import build_all_tables
from dsr_bench.runs import scenario_jobs
from dsr_gym import load_scenario, random_scenario
from examples import HERDING, ROOT, SAMPLES

STUDY = ["leaderboard", "index-trap", "--policy=greedy", "--policy=lpga", "--episodes=100"]


def read_csv(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_every_combination_matches_the_explicit_scenario(dsr):
    steady = load_scenario("index-trap").to_dict() | {"arrival_prob": 0.9}
    load_scenario(steady).save("steady.json")
    outcome = dsr("leaderboard", "steady.json", *STUDY[2:], "--vary", "gamma=1.5, 1.05,1.5", "--vary", "horizon=8,12")
    rows = [row for row in read_csv("results/results.csv") if row["policy"] == "lpga"]
    assert outcome.status == 0
    assert [(row["gamma"], row["horizon"]) for row in rows] == [(g, t) for g in ("1.05", "1.5") for t in ("8", "12")]
    assert (rows[0]["scenario"], rows[0]["varied_from"]) == ("index-trap (gamma=1.05, horizon=8)", "index-trap")
    for row in rows:
        changes = {"gamma": float(row["gamma"]), "horizon": int(row["horizon"])}
        explicit_scenario = load_scenario(steady | changes)
        (plain,) = leaderboard(explicit_scenario, ["lpga"], 100).rows
        assert (row["scenario_hash"], float(row["mean"])) == (explicit_scenario.fingerprint, plain.mean)
        assert float(row["reference"]) == pytest.approx(Optimal(explicit_scenario).value)
    assert "index-trap (horizon=12): shares by gamma" in outcome.out


def test_plain_leaderboard_keeps_its_columns_and_has_no_study_columns(dsr):
    dsr(*STUDY)
    columns, released = (list(read_csv(f / "results.csv")[0]) for f in (Path("results"), SAMPLES / "results-1"))
    assert columns[: len(released)] == released
    assert not any(column.startswith("varied") for column in columns)


@pytest.mark.parametrize(
    ("options", "expected_words"),
    [
        (["demand=0.5,1,2"], ["index-trap (demand=2)", "above 1"]),
        (["gamma=1.2,1"], ["gamma=1)", "greater than 1"]),
        (["horizon=10,10.5"], ["horizon=10.5", "integer"]),
        (["arrival_prob=0.4,0.8", "demand=1,2"], ["arrival_prob=0.8, demand=2"]),
        (["gama=1.2"], ["did you mean 'gamma'"]),
        (["gamma"], ["numbers between commas"]),
        (["gamma=1.2,"], ["numbers between commas"]),
        (["gamma=nan"], ["numbers between commas"]),
        (["horizon=2,040"], ["numbers between commas"]),
        (["speed=1e999"], ["finite"]),
        (["gamma=1.2", "gamma=1.3"], ["twice"]),
    ],
)
def test_invalid_value_is_rejected_before_running(dsr, options, expected_words):
    dsr(*STUDY, *(f"--vary={option}" for option in options)).assert_mistake(*expected_words)
    assert not Path("results").exists()


@pytest.mark.parametrize("values", [[], "1.2", [1.2, None], [True]])
def test_python_api_accepts_only_numbers(values):
    with pytest.raises(ValueError, match="one or more numbers"):
        leaderboard("index-trap", ["greedy"], vary={"gamma": values})


@pytest.mark.slow
def test_extended_study_evaluates_only_new_values_and_matches_parallel_run(dsr, monkeypatch):
    assert dsr(*STUDY, "--vary=demand=0.25,0.5,1", "--jobs=2", "--out=parallel").status == 0
    assert dsr(*STUDY, "--vary=demand=0.5,1").status == 0
    evaluated, run_evaluation = [], scenario_jobs.run_evaluation
    monkeypatch.setattr(
        scenario_jobs, "run_evaluation", lambda case, *rest: evaluated.append(case) or run_evaluation(case, *rest)
    )
    assert dsr(*STUDY, "--vary=demand=0.25,0.5,1").status == 0
    assert evaluated == [load_scenario("index-trap").vary(demand=0.25)] * 2
    serial, parallel = ([(r.varied, r.mean) for r in load_results(out).rows] for out in ("results", "parallel"))
    assert serial == parallel


def build_unless_horizon_10(case):
    if case.horizon == 10:
        raise NotApplicable("not this one")
    return Greedy(case)


def test_chart_has_a_panel_per_fixed_value_and_plots_measured_shares():
    vary = {"horizon": [5, 10, 15, 25], "demand": [0.5, 1]}
    results = leaderboard(["index-trap", "greedy-trap"], ["lpga", {"partial": build_unless_horizon_10}], 100, vary=vary)
    _, (_, chart) = build_study_charts(results)
    assert [plot.caption for plot in chart.plots] == ["demand=0.5", "demand=1"]
    axis = LogShareAxis(row.share for row in results.rows if row.varied_from == "greedy-trap" and row.share)
    curves = {chart.labels[curve.color_index]: curve for curve in chart.plots[1].curves}
    assert [point.x for point in curves["lpga"].points] == [6, 28, 50, 94]
    for horizon, point in zip(vary["horizon"], curves["lpga"].points, strict=True):
        (row,) = leaderboard(load_scenario("greedy-trap").vary(horizon=horizon), ["lpga"], 100).rows
        expected = [100 - axis.get_position(revenue / row.reference) for revenue in (row.mean, row.low, row.high)]
        assert [point.y, point.low, point.high] == pytest.approx(expected)
    assert [(start.x, end.x) for start, end in curves["partial"].segments] == [(50, 94)]
    table = build_all_tables(results)[-1]
    at_10 = {row[0]: row[2] for row in table.rows}
    assert (table.header[1:-1], at_10["partial"], at_10["share of"]) == (["5", "10", "15", "25"], "n/a", "optimum")


def test_failure_is_shown_as_error():
    results = leaderboard("index-trap", ["factories:raise_key_error"], 10, vary={"demand": [0.5, 1]})
    assert build_all_tables(results)[-1].rows[0] == ["factories:raise_key_error", "error", "error", "unknown"]


@pytest.mark.parametrize("vary", [{"demand": [0]}, {"demand": [0, 0.01, 1]}, {"horizon": range(1, 15)}])
def test_degenerate_grids_are_reported(vary, tmp_path):
    results = leaderboard("index-trap", ["greedy"], 10, out=tmp_path, vary=vary)
    ((variable, values),) = vary.items()
    tables = [table for table in build_all_tables(results) if f"shares by {variable}" in table.title]
    assert [cell for table in tables for cell in table.header[1:-1]] == [str(value) for value in values]
    assert (tmp_path / "report.html").read_text("utf-8").count("<circle") == sum(value > 0 for value in values)


@pytest.mark.slow
def test_suite_is_resolved_by_name():
    rows = leaderboard("herding", ["shortest-wait"], 2).rows
    assert {row.scenario: row.reference for row in rows} == {
        name: pytest.approx(optimum, abs=1e-6) for name, (optimum, _) in HERDING.items()
    }


@pytest.mark.slow
@pytest.mark.thorough
def test_study_script_writes_table_and_figure(tmp_path):
    study = runpy.run_path(str(ROOT / "scripts/measurements/study.py"))
    cases = [random_scenario(2, 10, seed) for seed in range(2)]
    sweep = study["varied"]("γ", cases, "gamma", [1.1, 2], tmp_path)
    shares = [row.share for row in leaderboard([case.vary(gamma=2) for case in cases], ["lpga"], 2000).rows]
    table = study["table"]([sweep]).set_index(["value", "policy"])
    assert table.loc[("2", "lpga"), "mean percent of the optimum"] == pytest.approx(50 * sum(shares))
    study["draw"]([sweep], tmp_path / "study.png")
    assert (tmp_path / "study.png").stat().st_size > 10_000


def test_study_above_the_combination_limit_is_rejected(dsr):
    values = ",".join(str(1 + step / 1000) for step in range(1, 301))
    options = [f"--vary={name}={values}" for name in ("gamma", "demand", "speed")]
    dsr("leaderboard", *options).assert_mistake("27,000,000 combinations", "limit is 2,000")
    dsr("leaderboard", "all", options[0]).assert_mistake("16 × 300")
    with pytest.raises(ValueError, match="too many values"):
        leaderboard(vary={"horizon": range(1, 10**15)})
