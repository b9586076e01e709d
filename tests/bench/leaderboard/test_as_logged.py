import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dsr_baselines import AsLogged, Greedy, NotApplicable
from dsr_bench import leaderboard, load_results
from dsr_gym import InputWarning, Scenario, ScenarioError, fit_log, load_scenario
from example_logs import simulate
from examples import SAMPLES, scenario

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")

ROUTING = {"periods": [4, 6], "sent": {"bar": [1, 0], "grill": [3, 1]}, "unsent": [0, 1], "cautions": ["<b>thin</b>"]}
ROUTED = Scenario(
    horizon=10,
    arrival_prob=0.8,
    gamma=1.1,
    services=[
        {"name": "grill", "revenue": 9, "join_prob": 0.8, "service_prob": 0.3, "count": 2},
        {"name": "bar", "revenue": 4, "join_prob": 0.9, "service_prob": 0.5},
    ],
    routing=ROUTING,
)


def get_action_frequencies(case, period, queues):
    actions, _ = AsLogged(case).predict(np.tile(case.observation(period, queues), (40_000, 1)))
    return np.bincount(actions, minlength=case.n_services + 1) / len(actions)


def test_as_logged_follows_routing_and_picks_shortest_queue_of_a_pool():
    np.testing.assert_allclose(get_action_frequencies(ROUTED, 4, [2, 1, 5]), [0, 0, 0.75, 0.25], atol=0.01)
    np.testing.assert_allclose(get_action_frequencies(ROUTED, 5, [1, 2, 0]), [0.5, 0.5, 0, 0], atol=0.01)


def test_routing_follows_scenario_changes():
    assert ROUTED.vary(horizon=25, speed=2).routing.periods == (10, 15)
    assert ROUTED.remaining(6).routing.periods == (0, 5)
    assert get_action_frequencies(ROUTED.remaining(6), 1, [0, 0, 0])[3] == 0
    for edited in ({"services": ROUTED.services[:2]}, {"horizon": 5, "arrival_prob": 0.5}, {"routing": None}):
        with pytest.raises(NotApplicable, match="routing"):
            AsLogged(replace(ROUTED, **edited))


def test_only_routing_requires_format_2(tmp_path):
    plain = replace(ROUTED, routing=None)
    assert (plain.to_dict()["format"], ROUTED.to_dict()["format"], plain.fingerprint) == (1, 2, ROUTED.fingerprint)
    ROUTED.save(tmp_path / "a.json")
    assert load_scenario(tmp_path / "a.json") == ROUTED
    stored = SAMPLES / "scenario-2.json"
    assert load_scenario(stored).to_dict() == json.loads(stored.read_text("utf-8"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sent": {"bar": [1]}}, r"routing: sent\['bar'\] needs a number for each"),
        ({"sent": {"bar": [1, -1]}}, "routing: sent.*greater than or equal to 0"),
        ({"snet": {}}, "routing: unknown key 'snet'; did you mean 'sent'"),
    ],
)
def test_invalid_routing_is_rejected(change, message):
    with pytest.raises(ScenarioError, match=message):
        replace(ROUTED, routing=ROUTING | change)


def test_as_logged_revenue_matches_log(tmp_path):
    class Lunchtime:
        def predict(self, observations):
            return np.where(observations[:, -2] < 0.5, 1, 2), None

    case = scenario((9, 0.9, 0.3), (4, 0.6, 0.4), horizon=120, gamma=1.06, arrival_prob=0.3)
    log = simulate(case, 300, policy=Lunchtime())
    log.to_csv(tmp_path / "log.csv", index=False)
    (row,) = leaderboard(fit_log(tmp_path / "log.csv", 60).scenario, "as-logged", 2000).rows
    assert row.mean == pytest.approx(log.revenue[log.finished.notna()].sum() / 300, rel=0.015)


def test_report_shows_gain_and_its_assumptions(dsr):
    ROUTED.save("a.json")
    printed = dsr("leaderboard", "a.json", "--episodes", 200).out
    means = {row.policy: row.mean for row in load_results("results").rows}
    page = Path("results/report.html").read_text("utf-8")
    for text in (printed, page):
        assert f"{means['optimal'] - means['as-logged']:.4f} ±" in text
        assert f"{means['optimal'] / means['as-logged'] - 1:.1%}" in text
        assert "any customer can be sent to any service" in text
    assert "From the fit: &lt;b&gt;thin" in page
    assert "From the fit: <b>thin" in dsr("leaderboard", "a.json", "--policy", "greedy", "--episodes", 200).out


def test_changed_routing_invalidates_the_cache(tmp_path):
    other = replace(ROUTED, routing={"periods": [10], "sent": {"bar": [1]}})
    first, second = (leaderboard(case, "as-logged", 100, out=tmp_path).rows[0].mean for case in (ROUTED, other))
    assert first != second == leaderboard(other, "as-logged", 100).rows[0].mean


def test_as_logged_is_a_reserved_name(dsr):
    with pytest.raises(ValueError, match="'as-logged' is the name of a built-in policy"):
        leaderboard(ROUTED, {"as-logged": Greedy}, 50)
    shutil.copytree(SAMPLES / "run-1-general", "as-logged")
    with pytest.warns(InputWarning, match=r"using the built-in one. For yours, write \./as-logged"):
        assert leaderboard("bistros", "as-logged", 50).rows[0].status == "not applicable"
    (board,) = leaderboard(ROUTED, "./as-logged", 50).boards
    assert (board.rows[0].status, board.fitted.as_logged) == ("ok", None)
