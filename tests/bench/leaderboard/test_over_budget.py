"""A trainer that exceeds its budget by more than a fifth keeps its score and has no rank."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rich.text import Text

from dsr_bench import leaderboard, load_results
from dsr_bench.cli import terminal
from dsr_bench.reports.charts import build_budget_chart, build_profile_chart, build_study_charts
from dsr_bench.reports.curve_charts import build_curve_charts
from dsr_bench.reports.summary_tables import build_all_tables
from factories import Always

SCENARIOS = ["random-standard-0-04", "random-standard-0-08"]
REASON = "took 1,210 steps, which is over budget by more than a fifth, so it has no rank"


def make_trainer(step_count, action):
    def train(task):
        envs = task.vector_env(10)
        envs.reset()
        task.checkpoint(Always(0))
        while task.steps_used < step_count:
            envs.step(np.zeros(10, int))
        return Always(action)

    return train


def run_leaderboard(scenarios, **options):
    # "limit" is exactly a fifth over its budget. "over" has the highest score of the three.
    trainers = {"over": make_trainer(1210, 1), "limit": make_trainer(1200, 0), "within": make_trainer(1000, 0)}
    options = {"keep_trainings": False, "figures": False} | options
    return leaderboard(scenarios, ["greedy"], 50, trainers=trainers, steps=1000, **options)


def get_ranks(board):
    return {row.policy: (row.rank, row.worst_rank) for row in board.rows if not row.group}


EXPECTED_RANKS = {"greedy": (1, 1), "over": (None, None), "limit": (2, 3), "within": (2, 3)}


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    path = tmp_path_factory.mktemp("over_budget")
    run_leaderboard(SCENARIOS, out=path)
    return path


def test_row_keeps_its_score_and_does_not_affect_ranks(output_directory):
    for board in load_results(output_directory).boards:
        assert get_ranks(board) == EXPECTED_RANKS
    rows = pd.read_csv(output_directory / "results.csv").query("policy == 'over'")
    assert (rows["mean"] > 0).all()
    assert rows["rank"].isna().all()
    assert rows.note.str.contains(REASON).all()
    for name in ("results.csv", "summary.csv", "suites.csv"):
        assert set(pd.read_csv(output_directory / name).query("policy == 'over'").steps_used) == {1210}


def test_one_scenario_over_budget_removes_the_suite_rank(output_directory):
    results = load_results(output_directory)
    next(row for row in results.rows if row.policy == "over").steps_used = 1000
    ranks = {row[2]: row[1] for row in build_all_tables(results)[0].rows}
    assert ranks == {"limit": "1-2", "within": "1-2", "over, took 1,210 steps": "", "greedy": ""}


def test_paper_table_lists_the_method_under_its_own_heading(output_directory):
    text = (output_directory / "paper/random-standard-draw-0.tex").read_text("utf-8")
    sections = dict(re.findall(r"emph\{given: (.*?)\}(.*?)(?:addlinespace|bottomrule)", text, re.S))
    assert "over" not in sections["simulator, 1,000 steps"]
    assert "over, took 1,210 steps" in sections["simulator, over budget"]
    assert REASON in text


def assert_tables_show_steps(tables):
    for table in tables:
        cells = [cell for row in table.rows for cell in row if cell.startswith("over")]
        assert cells, table.title
        assert all("took 1,210 steps" in cell for cell in cells), table.title
        assert any(REASON in note for note in table.notes), table.title


def test_every_table_and_legend_shows_the_steps_used(output_directory):
    results = load_results(output_directory)
    assert_tables_show_steps(build_all_tables(results, detailed=True))
    for chart in (*build_curve_charts(results).values(), build_budget_chart(results), build_profile_chart(results)):
        (label,) = [label for label in chart.labels if label.startswith("over")]
        assert label.endswith("took 1,210 steps")
    for name in ("results.md", "results.tex", "report.html"):
        text = (output_directory / name).read_text("utf-8")
        assert not re.search(r"over \(1,000 steps\)(?!,? took|: it took)", text)


def test_study_with_seed_groups_shows_the_steps_used():
    results = run_leaderboard("bistros", vary={"demand": [0.5, 1]}, seeds=2)
    assert_tables_show_steps(build_all_tables(results, detailed=True))
    ((_, chart),) = build_study_charts(results)
    assert "over (1,000 steps), took 1,210 steps" in chart.labels


def test_narrow_terminal_shows_the_steps_used(output_directory, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "70")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    terminal.print_table(build_all_tables(load_results(output_directory))[0])
    printed = Text.from_ansi(capsys.readouterr().out).plain
    assert "steps used" not in printed
    assert printed.count("1,210") == 2


@pytest.mark.parametrize("stored_format", [8, 9])
def test_earlier_rows_are_unranked_with_one_note(output_directory, stored_format, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = json.loads((output_directory / "results.json").read_text("utf-8")) | {"format": stored_format}
    for board in stored["boards"] if stored_format == 8 else []:
        for rank, row in enumerate(board["rows"], start=1):
            row.update(rank=rank, worst_rank=rank, note="")
    Path("old").mkdir()
    Path("old/results.json").write_text(json.dumps(stored))
    leaderboard(SCENARIOS, [], compare="old", out="compared")
    load_results("old").save("saved", figures=False)
    for directory in ("compared", "saved"):
        rows = pd.read_csv(f"{directory}/results.csv").query("policy == 'over'")
        assert rows["rank"].isna().all()
        assert list(rows.note.str.count(REASON)) == [1, 1]
