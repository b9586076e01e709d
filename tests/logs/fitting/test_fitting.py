from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsr_gym import ScenarioError, load_scenario
from example_logs import simulate
from examples import scenario

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")

TRUE = scenario(
    (9, 0.9, 0.15), (4, 0.6, 0.3), (6, 0.75, 0.1), horizon=120, gamma=1.06, arrival_prob=[0.3] * 60 + [0.9] * 60
)


@pytest.fixture(scope="module")
def log():
    return simulate(TRUE, 30)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_parameters_are_recovered_and_the_errors_are_honest(fit):
    """Over 60 logs, each estimate's miss in standard errors has a mean near 0 and a spread near 1."""
    misses = []
    for seed in range(60):
        found = fit(simulate(TRUE, 40, seed).drop(columns="queue"), smoothing=3600)
        assert (found.scenario.horizon, found.days, found.opens) == (120, 40, 9 * 3600)
        pairs = [(found.gamma, TRUE.gamma)]
        pairs += [((found.scenario.arrival_prob[t], found.arrival_stderr[t]), TRUE.arrival_prob[t]) for t in (0, 119)]
        for own, true in zip(found.services, TRUE.services, strict=True):
            pairs += [(own.revenue, true.revenue), (own.rate, true.service_prob), (own.joining[0], true.join_prob)]
        misses.append([(value - true) / stderr for (value, stderr), true in pairs])
    np.testing.assert_allclose(np.mean(misses, axis=0), 0, atol=0.45)
    np.testing.assert_allclose(np.std(misses, axis=0), 1, atol=0.3)


def test_curves_and_capacity_distributions_are_recovered(fit):
    curve, law = [0.9, 0.8, 0.8, 0.4, 0.2, 0], [0.75, 0.1, 0, 0.15]
    case = scenario({"revenue": 5, "join_curve": curve, "capacity_pmf": law}, horizon=200)
    found = fit(simulate(case, 200), curves=True, batches=True)
    (own,), (service,) = found.services, found.scenario.services
    assert all(abs(value - true) < 3.5 * stderr for (value, stderr), true in zip(own.joining, curve, strict=True))
    assert list(service.join_curve) == sorted(service.join_curve, reverse=True)
    np.testing.assert_allclose(service.capacity_pmf, law, atol=0.01)
    assert abs(own.rate.value - 0.55) < 3.5 * own.rate.stderr < 0.03


def test_rebuilt_queues_are_those_that_customers_saw(fit, log):
    assert fit(log.drop(columns="queue")).scenario == fit(log).scenario != fit(log.assign(queue=log.queue * 2)).scenario


def test_a_day_may_pass_midnight(fit, log):
    late = log.assign(arrived=log.arrived + pd.Timedelta(hours=14), finished=log.finished + pd.Timedelta(hours=14))
    assert fit(late).scenario.fingerprint == fit(log).scenario.fingerprint
    assert (fit(late).days, fit(late).opens) == (30, 23 * 3600)


def test_a_period_too_long_gets_one_that_fits(fit, log):
    with pytest.raises(ScenarioError, match=r"too long.*`period=60`$"):
        fit(log, 300)
    assert fit(log, None).period == 60


def test_what_a_log_cannot_tell_is_asked_for_or_said(fit, log):
    orders = log[log.joined == 1].drop(columns=["joined", "revenue"])
    with pytest.raises(ScenarioError, match="`gamma` and `join_prob`"):
        fit(orders)
    assumed = fit(orders, gamma=1.5, join_prob=0.4)
    assert (assumed.scenario.gamma, {(s.join_prob, s.revenue) for s in assumed.scenario.services}) == (1.5, {(0.4, 1)})
    assert "counts customers" in " ".join(assumed.notes)

    with pytest.raises(ScenarioError, match="`service_time`"):
        fit(log.drop(columns="finished"))
    assert fit(log.drop(columns="finished"), service_time=240).scenario.services[0].service_prob == 0.25
    with pytest.raises(ScenarioError, match="does not fall"):
        fit(log.assign(queue=log.joined * (log.index % 3)))


def test_thin_services_and_rows_set_aside_are_reported(fit, log):
    changed = log.copy()
    inside = changed.index[changed.arrived.dt.strftime("%H:%M") >= "09:30"]
    changed.loc[:4, "service"], changed.loc[inside[-3:], "service"] = "early", "rare"
    changed.loc[changed.loc[inside].query("joined == 1").index[0], "finished"] = pd.NaT
    notes = "\n".join(fit(changed, hours="09:30-11:00").notes)
    assert "fewer than 30 rows, these estimates are unreliable: 'rare'" in notes
    assert f"11:00, so left out: {(log.arrived.dt.strftime('%H:%M') < '09:30').sum()} rows" in notes
    assert "so they are left out too: 'early'" in notes
    assert "left out of the queues: 1 customer\n" in notes


def test_a_stray_date_is_no_day_of_business(fit, log):
    stray = log.head(1).assign(arrived=pd.Timestamp("2052-03-17 03:10"), finished=pd.NaT, joined=0)
    found = fit(pd.concat([log, stray]))
    assert (found.days, found.scenario.arrival_prob) == (30, fit(log).scenario.arrival_prob)
    assert "1 row ('2052-03-17')" in " ".join(found.notes)


@pytest.mark.slow
def test_the_command_leads_from_a_log_to_a_leaderboard(dsr, log):
    minutes = {
        column: (log[column] - pd.Timestamp("2024-03-10")).dt.total_seconds() / 60 for column in ("arrived", "finished")
    }
    log.assign(**minutes).rename(columns={"arrived": "Came At"}).to_csv("log.tsv", sep="\t", index=False)
    arguments = ["fit", "log.tsv", "--period", 60, "--out", "mine.json"]
    dsr(*arguments).assert_mistake("no column 'arrived'", "'Came At'")
    dsr(*arguments, "--arrived", "came at").assert_mistake("--time-unit")
    printed = dsr(*arguments, "--arrived", "came at", "--time-unit", "minutes").out
    assert f"gamma: {load_scenario('mine.json').gamma:.4f} ± 0.00" in printed
    assert Path("mine.joining.png").read_bytes().startswith(b"\x89PNG")
    assert "of optimum" in dsr("leaderboard", "mine.json", "--policy", "lpga", "--episodes", 50).out

    first = load_scenario("mine.json")
    assert dsr(*arguments, "--arrived", "came at", "--time-unit", "minutes", "--curves").status == 0
    assert load_scenario("mine.previous.json") == first != load_scenario("mine.json")
    Path("other.json").write_text("{}")
    dsr("fit", "log.tsv", "--out", "other.json").assert_mistake("not a scenario")
