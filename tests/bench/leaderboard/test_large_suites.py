from dataclasses import replace

import pytest
import torch
from stable_baselines3 import PPO

from dsr_baselines import QPTAS, Greedy, NotApplicable, solve_lp
from dsr_bench import leaderboard, load_results
from dsr_bench.evaluation.reference import get_default_sample_count, get_stored_reference
from dsr_bench.reports.charts import build_budget_chart, build_profile_chart
from dsr_bench.reports.curve_charts import build_curve_charts
from dsr_bench.reports.summary_tables import build_all_tables, build_paper_table, build_summary_table
from dsr_gym import evaluate, load_scenario
from factories import Always

# The smallest of the suite.
SCENARIO_NAMES = ["large-standard-0-03", "large-standard-0-16"]


def train_with_checkpoint(task):
    task.checkpoint(Always(1))
    return Always(2)


@pytest.fixture
def no_lp(monkeypatch):
    monkeypatch.setattr("dsr_bench.evaluation.reference.solve_lp", None)


def test_stored_prices_give_unbiased_scores_without_the_lp(no_lp):
    for row in leaderboard(SCENARIO_NAMES, ["greedy"]).rows:
        plain = evaluate(Greedy(row.scenario), row.scenario, episodes=3000, seed=1)
        assert abs(row.mean - plain.mean) < 3 * (row.stderr**2 + plain.stderr**2) ** 0.5 < 0.01 * row.mean
        assert (row.episodes, row.reference) == (
            400,
            get_stored_reference(load_scenario(row.scenario)).reference.proven,
        )


def test_stored_lp_bound_matches_solver():
    stored = get_stored_reference(load_scenario(SCENARIO_NAMES[0]))
    assert stored.reference.lp_bound == pytest.approx(solve_lp(SCENARIO_NAMES[0]).upper_bound, rel=2e-4)


def test_every_table_and_chart_names_the_bound_and_the_planner_share(tmp_path):
    leaderboard(SCENARIO_NAMES, ["greedy"], trainers=[train_with_checkpoint], steps=10, out=tmp_path, figures=False)
    results = load_results(tmp_path)
    references = [board.reference for board in results.boards]
    share = sum(reference.planner / reference.proven for reference in references) / 2
    ((name, suite),) = results.suites.items()
    for table in [
        *build_all_tables(results, detailed=True),
        build_paper_table(name, suite),
        build_summary_table(results),
    ]:
        text = " ".join([table.title, *table.notes])
        if table.title.startswith(tuple(SCENARIO_NAMES)):
            assert "customers" in table.title or ("bound" in text and "the planner earns 98." in text)
        else:
            assert f"upper bound on the optimum. The planner earns {share:.1%} of it" in text
    for chart in [*build_curve_charts(suite).values(), build_budget_chart(suite), build_profile_chart(suite)]:
        assert "planner" in chart.labels
        assert "share of the upper bound" in (chart.y_label, chart.x_label)


def test_missing_planner_share_gets_a_note():
    results = leaderboard(SCENARIO_NAMES, ["greedy"], 10)
    for board in results.boards:
        board.reference = replace(board.reference, planner=None)
    assert "Add the policy planner" in build_all_tables(results)[0].notes[0]


def test_tuning_draw_has_only_proven_bounds():
    scenario = load_scenario("large-herding-1-02")
    assert (
        get_default_sample_count(scenario) == 0 < get_default_sample_count(scenario.vary(horizon=scenario.horizon + 1))
    )


def test_qptas_is_not_applicable_without_solving(no_lp):
    (row,) = leaderboard("large-standard-0-19", ["qptas"]).rows
    assert (row.status, row.note.startswith("the QPTAS cannot prove 90.0%")) == ("not applicable", True)


@pytest.mark.slow
@pytest.mark.thorough
def test_stored_refusal_matches_qptas_and_applies_only_to_its_epsilon():
    scenario = load_scenario("large-standard-0-03")
    with pytest.raises(NotApplicable) as refusal:
        QPTAS(scenario)
    assert str(refusal.value) == get_stored_reference(scenario).qptas_refusal
    assert leaderboard(scenario, ["qptas"], 10, epsilon=0.4).rows[0].status == "ok"


class Noisy(torch.nn.Tanh):
    def forward(self, inputs):
        return inputs + torch.randn(inputs.shape[1])


@pytest.mark.parametrize(
    ("layer", "stochastic", "expected_batch_size"),
    [(torch.nn.Tanh, False, 100), (torch.nn.Tanh, True, 20), (Noisy, False, 20)],
)
def test_batches_are_merged_only_for_deterministic_policies(layer, stochastic, expected_batch_size):
    batch_sizes = []

    def build_untrained_model(task):
        model = PPO("MlpPolicy", task.sb3_env(), policy_kwargs={"activation_fn": layer})
        model.policy.action_net.register_forward_hook(lambda _, inputs, output: batch_sizes.append(len(output)))
        return model

    (row,) = leaderboard(SCENARIO_NAMES[0], [], trainers=[build_untrained_model], stochastic=stochastic).rows
    assert (row.status, batch_sizes[-1]) == ("ok", expected_batch_size)


def test_published_rows_need_no_solver_and_hide_the_capped_program(no_lp):
    results = leaderboard(SCENARIO_NAMES, compare="published")
    method_names = [row[2] for row in build_all_tables(results)[0].rows]
    assert {row.source for row in results.rows} == {"published"}
    assert ("planner [published]" in method_names, any("optimal" in name for name in method_names)) == (True, False)
