import csv
import json
import shutil
from pathlib import Path

import pytest

import factories
from dsr_baselines import LPGA, Planner, hindsight_bound, regret, solve_lp
from dsr_baselines.bounds import exact_group, hindsight, reference_bracket
from dsr_baselines.lp import method_choice
from dsr_bench import leaderboard, load_results
from dsr_bench.evaluation import reference
from dsr_bench.methods import resolution
from dsr_bench.reports.ranking_tables import build_board_table
from dsr_bench.reports.summary_tables import build_all_tables
from dsr_bench.runs import scenario_jobs
from dsr_gym import load_scenario, random_scenario
from examples import SAMPLES, as_far_as, scenario


def read_csv(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_default_command_evaluates_every_policy_on_bistros(dsr):
    outcome = dsr("leaderboard")
    rows = {row["policy"]: row for row in read_csv("results/results.csv")}
    assert outcome.status == 0
    assert len(rows) == 13
    assert all(row["status"] == "ok" and policy in outcome.out for policy, row in rows.items())
    lpga = rows["lpga"]
    assert float(lpga["mean"]) == regret(LPGA("bistros", seed=0), "bistros", 10_000, 0).revenue.mean
    assert (float(lpga["reference"]), lpga["reference_kind"]) == (pytest.approx(110.32897), "optimum")
    assert (float(lpga["guarantee"]), lpga["scenario_hash"]) == (
        pytest.approx(0.63212, abs=1e-5),
        load_scenario("bistros").fingerprint,
    )
    assert float(lpga["planning_seconds"]) > float(lpga["decision_seconds"]) > 0
    assert "numba=" in lpga["versions"]
    assert rows["qptas"]["proof"] == "LP bound"
    assert "guided by the LP's prices" in outcome.out


@pytest.mark.slow
def test_intractable_scenario_uses_lowest_bound(monkeypatch):
    monkeypatch.setattr(exact_group, "_WORK", 100_000)
    case = random_scenario(50, 200, 1)
    (board,) = leaderboard(case, ["price-index"], 100, bound_samples=30).boards
    assert board.reference.tightest == (hindsight_bound(case, 30).upper_limit, "hindsight bound")
    assert board.reference.hindsight < board.reference.group_bound < solve_lp(case).upper_bound
    (row,) = leaderboard(case, ["price-index"], 100, bound_samples=0).rows
    assert (row.reference, row.reference_kind) == (board.reference.group_bound, "group bound")


@pytest.mark.slow
def test_tight_bracket_uses_lower_program_and_skips_other_bounds(monkeypatch):
    monkeypatch.setattr(reference, "hindsight_bound", None)
    monkeypatch.setattr(reference, "group_bound", None)
    results = leaderboard("market-hall", ["optimal"], 10)
    (board,), (row,) = results.boards, results.rows
    assert (row.status, row.reference_kind) == ("ok", "upper program bound")
    assert row.mean <= 195.97638
    assert row.reference >= 195.97367
    assert 0.999 < row.guarantee == pytest.approx(row.share) != 1
    assert "not proven optimal" in row.note
    assert build_board_table(board).rows[0][1] == results.summary[0].policy == "optimal (capped)"


@pytest.mark.slow
def test_capped_optimum_is_hidden_unless_requested(tmp_path, monkeypatch):
    monkeypatch.setattr(reference_bracket, "MODEST_STATES", 500)
    monkeypatch.setattr(exact_group, "_MOST_STATES", 500)
    monkeypatch.setattr(resolution, "AGENTS", {})
    case = random_scenario(12, 30, 1)
    results = leaderboard(case, episodes=200, bound_samples=0, out=tmp_path)
    rows = {row.label: row for row in results.rows}
    assert rows["optimal (capped)"].mean < rows["planner"].mean
    assert "optimal (capped)" in [line.policy for line in results.summary]
    assert ",optimal," in (tmp_path / "results.csv").read_text()
    for name in ("results.md", "results.tex", "report.html"):
        assert "optimal (capped)" not in (tmp_path / name).read_text()
    (table,) = build_all_tables(load_results(tmp_path))
    ranks = [cells[0] for cells in table.rows if cells[0]]
    assert ranks[-1].endswith(str(len(ranks)))
    assert any("only in results.csv" in note for note in table.notes)

    (table,) = build_all_tables(leaderboard(case, ["optimal", "planner"], 200, bound_samples=0, out=tmp_path))
    assert [cells[1] for cells in table.rows] == ["planner", "optimal (capped)"]


@pytest.mark.slow
def test_shortlist_planner_has_exact_score_and_guarantee(monkeypatch):
    monkeypatch.setattr(exact_group, "_MOST_STATES", 5000)
    case = random_scenario(12, 80, 2, load=0.15, herding=True)
    (row,) = leaderboard(case, ["planner"], 50, bound_samples=0).rows
    assert row.low == row.high == pytest.approx(Planner(case).value)
    assert row.reference_kind == "group bound"
    assert 0.95 < row.guarantee == pytest.approx(row.share) != 1
    assert "shortlist" in row.note


@pytest.mark.slow
def test_hindsight_bound_is_skipped_unless_it_may_be_lowest(monkeypatch):
    lp, optimum = solve_lp("food-court"), 223.3831
    limit = hindsight_bound("food-court", 200).upper_limit
    assert hindsight.may_be_below(limit, optimum, lp, 200, 0)
    assert not hindsight.may_be_below(optimum + 1, optimum, lp, 200, 0)
    monkeypatch.setattr(hindsight, "_choose_penalty", None)
    assert not hindsight.may_be_below(optimum + 0.1, optimum, lp, 200, 0)


def test_many_rising_curves_give_a_bound_without_bracket(monkeypatch):
    monkeypatch.setattr(exact_group, "_WORK", 100_000)
    services = ({"revenue": 1 + j, "join_curve": [0.2, 0.9, 0.9, 0], "service_prob": 0.2} for j in range(11))
    greedy, inapplicable = leaderboard(scenario(*services, horizon=30), ["optimal", "greedy"], 50, bound_samples=0).rows
    assert (inapplicable.status, greedy.reference_kind) == ("not applicable", "group bound")
    assert "curves that rise" in inapplicable.note


@pytest.mark.slow
def test_bracket_is_cached(tmp_path, monkeypatch):
    first = leaderboard("food-court", ["greedy", "optimal"], 10, out=tmp_path)
    monkeypatch.setattr(scenario_jobs, "compute_bracket", lambda *_: 1 / 0)
    second = leaderboard("food-court", ["greedy", "optimal"], 11, out=tmp_path)
    assert first.rows[0].mean == second.rows[0].mean == pytest.approx(223.3831)


@pytest.mark.slow
@pytest.mark.thorough
def test_lp_is_solved_once_per_scenario(monkeypatch):
    case, solved, original = random_scenario(100, 100, 0), [], method_choice._solve.__wrapped__
    monkeypatch.setattr(
        method_choice, "_solve", lambda scenario, *rest: solved.append(scenario) or original(scenario, *rest)
    )
    monkeypatch.setattr(exact_group, "_WORK", 1000)
    monkeypatch.setattr(reference_bracket, "MODEST_STATES", 1000)
    rows = leaderboard(
        case, ["lpga", "price-index", "contention-index", "qptas"], 20, bound_samples=0, epsilon=0.5
    ).rows
    assert {(row.status, row.reference_kind) for row in rows} == {("ok", "group bound")}
    assert solved.count(case) == 1


def test_failing_policy_gets_error_row_and_exit_status_1(dsr):
    failing_policies = [f"--policy=factories:{name}" for name in ("raise_key_error", "invalid", "return_none")]
    assert dsr("leaderboard", "index-trap", *failing_policies, "--policy", "greedy").status == 1
    greedy, raised, invalid, returned_none = read_csv("results/results.csv")
    assert (greedy["status"], raised["status"], raised["mean"]) == ("ok", "error", "")
    assert "KeyError: 'no such thing' (factories.py, line" in raised["note"]
    assert "action 99 is out of range" in invalid["note"]
    assert "predict method" in returned_none["note"]


@pytest.mark.slow
def test_cache_reuses_only_unchanged_built_in_policies(tmp_path, monkeypatch):
    evaluated, original = [], scenario_jobs.run_evaluation
    monkeypatch.setattr(
        scenario_jobs,
        "run_evaluation",
        lambda case, spec, *rest: evaluated.append(spec.label) or original(case, spec, *rest),
    )
    run = shutil.copytree(SAMPLES / "run-1-plain", tmp_path / "run")
    all_policies = ["greedy", str(run), "factories:counted"]

    def rerun(case="clinics", **changes):
        evaluated.clear()
        leaderboard(case, all_policies, **{"episodes": 20, "out": tmp_path / "out"} | changes)
        return list(evaluated)

    assert rerun() == all_policies
    factories.built.clear()
    assert rerun() == ["factories:counted"]
    assert factories.built == ["clinics"]
    assert rerun(seed=1) == rerun(episodes=21) == all_policies
    assert rerun(load_scenario("clinics").to_dict() | {"gamma": 1.3}) == all_policies

    content = bytearray((run / "policy.safetensors").read_bytes())
    content[-4] ^= 1
    (run / "policy.safetensors").write_bytes(content)
    assert rerun() == all_policies[1:]
    for cache_file in (tmp_path / "out/cells").iterdir():
        cache_file.write_bytes(cache_file.read_bytes()[:100])
    assert rerun() == all_policies
    changed_versions = scenario_jobs.get_versions() | {"source": "edited"}
    monkeypatch.setattr(scenario_jobs, "get_versions", lambda: changed_versions)
    assert rerun() == all_policies


@pytest.mark.slow
def test_training_seeds_are_ranked_as_one_group(dsr):
    assert (
        dsr("train", "index-trap", "--seeds", 3, "--steps", 1000, "--set", "n_envs=32", "--out", "runs/a").status == 0
    )
    assert dsr("leaderboard", "index-trap", "--policy", "runs/a", "--episodes", 500).status == 0
    group, *members = load_results("results").rows
    assert (group.policy, group.training_seeds, group.rank) == ("runs/a (3 seeds)", [0, 1, 2], 1)
    assert [(row.group, row.rank) for row in members] == [(group.policy, None)] * 3
    assert group.mean == pytest.approx(sum(row.mean for row in members) / 3)


def test_duplicate_scenario_names_are_numbered():
    rows = leaderboard([scenario((1, 1, 1), name="a"), scenario((2, 1, 1), name="a")], ["greedy"], 10).rows
    assert [(row.scenario, row.mean) for row in rows] == [("a", pytest.approx(5.4)), ("a (2)", pytest.approx(10.8))]


@pytest.mark.parametrize("sample", [f"results-{version}" for version in range(1, 10)])
def test_stored_results_round_trip(sample, tmp_path):
    results = load_results(SAMPLES / sample)
    stored = json.loads((SAMPLES / sample / "results.json").read_text("utf-8"))
    assert as_far_as(stored, json.loads(results.model_dump_json())) == stored
    results.save(tmp_path)
    assert load_results(tmp_path) == results
    stored = read_csv(SAMPLES / sample / "results.csv")
    written = read_csv(tmp_path / "results.csv")
    assert [{key: row[key] for key in stored[0]} for row in written] == stored
    if results.format >= 3:
        assert list(written[0])[: len(stored[0])] == list(stored[0])
    (tmp_path / "results.json").write_text('{"format": 10}')
    with pytest.raises(ValueError, match="newer"):
        load_results(tmp_path)


def test_user_files_are_not_replaced(dsr):
    Path("results.csv").write_text("mine")
    dsr("leaderboard", "--out", ".").assert_mistake("results.csv", "another --out")
    assert Path("results.csv").read_text() == "mine"


@pytest.mark.parametrize("name", ["results.csv", "results.json", "report.html"])
def test_cache_directory_does_not_make_user_files_replaceable(dsr, name):
    Path("results/cells").mkdir(parents=True)
    Path("results", name).write_text('{"tool": "dsr-gym"}')
    dsr("leaderboard", "--policy=greedy").assert_mistake(name, "another --out")
    assert Path("results", name).read_text() == '{"tool": "dsr-gym"}'


def test_generated_files_are_replaced_unless_edited(dsr):
    command = ["leaderboard", "index-trap", "--policy=greedy"]
    assert dsr(*command, "--episodes=20").status == dsr(*command, "--episodes=30").status == 0
    assert load_results("results").rows[0].episodes == 30
    table = Path("results/results.tex")
    table.write_text(edited := table.read_text().replace("greedy", "Greedy (ours)"))
    dsr(*command).assert_mistake("results.tex", "edited")
    assert table.read_text() == edited


@pytest.mark.parametrize("sample", ["manifest-1"])
def test_stored_output_directory_can_be_reused(sample, tmp_path):
    directory = shutil.copytree(SAMPLES / sample, tmp_path / "results")
    leaderboard("index-trap", ["greedy"], 21, out=directory)
    assert load_results(directory).rows[0].episodes == 21


def test_qptas_note_reports_reduced_caps():
    large_scenario = scenario(*((1 + j / 10, 1, 0.5) for j in range(25)), horizon=2, arrival_prob=1, gamma=2)
    truncated, complete = leaderboard([large_scenario, "index-trap"], ["qptas"], 10, bound_samples=0).rows
    assert "the paper's own caps on the queues were not used" in truncated.note
    assert complete.status == "ok"
    assert "caps" not in complete.note


def test_failed_lp_stops_only_dependent_jobs(tmp_path, monkeypatch):
    def fail_on_index_trap(case, *rest):
        if case.name == "index-trap":
            raise RuntimeError("solver failure")
        return reference.compute_lp(case, *rest)

    monkeypatch.setattr(scenario_jobs, "compute_lp", fail_on_index_trap)
    monkeypatch.setattr(scenario_jobs, "get_stored_reference", lambda scenario: None)
    with pytest.raises(ChildProcessError, match=r"reference of 'index-trap' failed.*solver failure"):
        leaderboard(["index-trap", "clinics"], ["lpga", "greedy"], 10, out=tmp_path)
    # The other scenario's bracket, reference and two scores.
    assert len(list((tmp_path / "cells").iterdir())) == 4


def test_interrupted_write_keeps_files_replaceable(tmp_path, monkeypatch):
    def interrupt_at_markdown(path, content):
        if path.name == "results.md":
            raise KeyboardInterrupt
        path.write_bytes(content.encode())

    leaderboard("index-trap", ["greedy"], 10, out=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("dsr_bench.reports.manifest.write_or_set_aside", interrupt_at_markdown)
        with pytest.raises(KeyboardInterrupt):
            leaderboard("index-trap", ["greedy"], 11, out=tmp_path)
    leaderboard("index-trap", ["greedy"], 12, out=tmp_path)
    assert "12 episodes" in (tmp_path / "results.md").read_text("utf-8")
