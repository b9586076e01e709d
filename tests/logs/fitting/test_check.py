"""Pools, and the check of a fit, on logs whose truth is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsr_baselines import AsLogged, ShortestWait
from dsr_gym import InputWarning, ScenarioError, evaluate
from example_logs import queue_log, simulate
from examples import CASES, scenario

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")

PATIENT = {"gamma": 1.0001, "join_prob": 1}
TRUE = scenario((9, 0.9, 0.15), (4, 0.6, 0.3), horizon=120, gamma=1.06, arrival_prob=[0.2] * 60 + [0.6] * 60)


def points_to_servers(fit):
    return any('try `servers="auto"`: ' in note for note in fit.notes)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize(("servers", "minutes", "load"), [(1, 10, 0.7), (2, 10, 0.6), (3, 15, 0.7), (8, 30, 0.75)])
@pytest.mark.parametrize("regular", [False, True])
def test_the_servers_and_their_rate_are_recovered(fit, servers, minutes, load, regular):
    for seed in range(3):
        log = queue_log(servers, 60 * minutes, load, 30, seed, regular)
        pooled = fit(log, 30, servers="auto", **PATIENT)
        assert pooled.services[0].servers == pooled.scenario.n_services == servers
        assert pooled.services[0].rate.value == pytest.approx(0.5 / minutes, rel=0.08)
        assert regular or not pooled.check.differs
        assert points_to_servers(fit(log, 30, **PATIENT)) == (servers > 1)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [[], ["queue"]])
def test_a_pool_of_the_model_is_recovered_with_its_joining(fit, columns):
    pool = {"name": "cabs", "revenue": 5, "join_prob": 0.9, "service_prob": 0.1, "count": 3}
    case = scenario(pool, horizon=300, gamma=1.05, arrival_prob=0.3)
    log = simulate(case, 100, policy=ShortestWait(case)).drop(columns=columns)
    found = fit(log, servers="auto")
    (own,) = found.services
    assert (own.servers, own.rate.value) == (3, pytest.approx(0.1, rel=0.06))
    assert own.joining[0].value == pytest.approx(0.9, abs=0.02)
    # An even share of those present is a little longer than the shortest line.
    assert found.gamma.value == pytest.approx(1.05, abs=0.015 if columns else 0.005)
    assert fit(log, servers=3).scenario.fingerprint == found.scenario.fingerprint


def test_a_column_of_all_who_are_present_is_not_taken_for_one_line(fit):
    log = queue_log(3, 600, 0.8, 10).assign(joined=1)
    present = np.arange(len(log)) - np.searchsorted(np.sort(log.finished), log.arrived, side="right")
    log = pd.concat([log.assign(queue=present), log.assign(queue=present, joined=0)[present > 3]])
    assert fit(log, servers=3).scenario == fit(log.drop(columns="queue"), servers=3).scenario


def test_one_server_is_no_pool(fit):
    log = simulate(TRUE, 10)
    assert fit(log, servers=1).scenario == fit(log, servers="auto").scenario == fit(log).scenario
    for servers in (0, 2.5, "many", True):
        with pytest.raises(ScenarioError, match="`servers` must be auto or a whole number"):
            fit(log, servers=servers)


@pytest.mark.slow
@pytest.mark.parametrize("days", [2, 5, 30])
def test_a_good_fit_gets_no_warning(fit, days):
    fits = [fit(simulate(TRUE, days, seed), gamma=1.06, smoothing=3600) for seed in range(25)]
    assert not any(f.check.differs or f.check.warning or points_to_servers(f) for f in fits)
    assert not any("only part" in note for f in fits for note in f.notes)
    for figure in ("joined", "served", "present", "stay"):
        assert abs(np.mean([getattr(f.check, figure).difference for f in fits])) < 0.1 / days**0.5


@pytest.mark.slow
def test_the_noise_is_that_of_a_fit_to_its_own_log(fit):
    stays = [fit(simulate(TRUE, 20, seed), gamma=1.06, join_prob=0.75, smoothing=3600).check.stay for seed in range(30)]
    assert 0.5 < np.std([(stay.simulated - stay.logged) / stay.noise for stay in stays]) < 1.3


def mistyped(log):
    return log.assign(finished=log.finished.where(log.index != 5, log.finished + pd.Timedelta(days=30)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log", "options", "cause"),
    [
        (queue_log(5, 600, 0.5, 10), {}, 'servers work in parallel; try `servers="auto"`'),
        (queue_log(1, 300, 0.7, 30, regular=True), {}, "service is more regular"),
        (queue_log(1, 300, 0.3, 30, batch=5), {}, "customers come in bursts"),
        (queue_log(1, 300, 0.6, 30), {"service_time": 150}, "the assumed speed"),
        (mistyped(queue_log(1, 300, 0.5, 10)), {}, "a few very long stays"),
        (queue_log(1, 60, 0.6, 10), {"join_prob": 0.3}, "more customers come than the periods hold"),
        (queue_log(1, 1200, 2, 100, hours=1), {}, "many customers finish after the day's end; try `hours=\"08:00-"),
    ],
)
def test_a_wrong_model_gets_a_warning_with_its_cause(fit, log, options, cause):
    with pytest.warns(InputWarning, match="does not reproduce the log"):
        found = fit(log, **PATIENT | options)
    assert cause in found.check.warning
    assert found.notes[-1] == found.check.warning
    # The scenario's copy names flags in place of keywords.
    assert found.scenario.routing.cautions[-1].startswith(found.check.warning.partition("`")[0])


def test_the_figures_are_the_logs_and_the_scenarios(fit):
    log = queue_log(1, 300, 0.5, 40)
    found = fit(log, 10, **PATIENT)
    check, stays = found.check, (log.finished - log.arrived).dt.total_seconds()
    assert (check.served.logged, check.stay.logged) == pytest.approx((len(log) / 40, stays.mean()))
    assert check.present.logged == pytest.approx(stays.sum() / 40 / 36_000, rel=0.03)
    # One server with random arrivals and service has a mean stay of 1 / (μ - λ).
    rate = found.services[0].rate.value - np.mean(found.scenario.arrival_prob)
    assert check.stay.simulated == pytest.approx(10 / rate, rel=0.07)
    assert np.nanmean(check.simulated.stay) == pytest.approx(np.nanmean(check.logged.stay), rel=0.15)
    assert check.logged.served @ np.diff(check.edges) / 3600 == pytest.approx(check.served.logged, rel=0.03)
    served = evaluate(AsLogged(found.scenario), found.scenario, 2000).mean
    assert check.served.simulated == pytest.approx(served, rel=0.01)


@pytest.mark.slow
def test_the_command_prints_and_draws_the_check(dsr):
    arguments = ["--period", 60, "--gamma", 1.02, "--join-prob", 1, "--out", "a.json"]
    good = dsr("fit", CASES / "date-column.csv", *arguments).out
    assert all(words in good for words in ("customers served a day", "mean number present", "4.0 min"))
    assert "WARNING" not in good
    assert Path("a.check.png").read_bytes().startswith(b"\x89PNG")
    bad = dsr("fit", CASES / "long-stays.csv", *arguments).out
    assert bad.splitlines()[-1].startswith("WARNING: the scenario does not reproduce the log")
    assert bad.count("does not reproduce") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("date-column", "--one-day", "over 1 day"),
        ("durations", "--duration talk --duration wait_seconds", "3.5 min"),
        ("event-rows", "--arrived time --service activity --case case", "3 customers"),
        ("status-words", "--joined Status --joined-value Completed", "customers joined a day 4 "),
        ("blank-service", "--skip-bad-rows", "4 customers"),
        ("parallel", "--servers auto", "each serves per period"),
    ],
)
def test_the_command_takes_each_option(dsr, name, options, words):
    assumed = ["--period", 60, "--gamma", 1.02, "--join-prob", 1, "--out", "a.json"]
    given, omitted = (dsr("fit", CASES / f"{name}.csv", *assumed, *extra).out for extra in (options.split(), []))
    assert words in " ".join(given.split())
    assert words not in " ".join(omitted.split())


@pytest.mark.slow
def test_the_command_takes_the_column_of_dates(dsr):
    arguments = ["fit", CASES / "date-column.csv", "--period=60", "--gamma=1.02", "--join-prob=1", "--out=a.json"]
    named, found = dsr(*arguments, "--date=Date").out, dsr(*arguments).out
    assert "over 3 days" in named
    assert ["taken from column 'Date'" in out for out in (named, found)] == [False, True]


def test_the_default_period_does_not_outlast_the_stays(fit):
    found = fit(queue_log(1, 200, 0.3, 30), None, **PATIENT)
    assert (found.period, found.check.warning) == (120, "")
