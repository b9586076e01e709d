"""Advice promises nothing to a business of another kind, and only less queueing to one of ours."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dsr_bench.reports.advice import build_conclusion
from dsr_logs import Gain, advise, load_advice
from dsr_logs.advice.gain.trial import days_to_decide
from dsr_logs.advice.screening.suitability import check_suitability
from dsr_logs.customers.log_file import read_log
from dsr_logs.fitting.procedure import estimate
from dsr_logs.options import FitOptions
from dsr_logs.rules.rule_file import read_rule
from examples import CASES, SAMPLES
from other_businesses import car_park, clinic, queues

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")

NO_QUEUE, SHARED, STEPS = "hardly any queueing", "share their staff", "steps of one visit"
BAYS = {"A": 30, "B": 45, "C": 180}
VISIT = {"Anmeldung": 4, "Röntgen": 9, "Kasse": 2}


@pytest.fixture
def saved(tmp_path):
    def save(log):
        log.to_csv(tmp_path / "log.csv", index=False)
        return tmp_path / "log.csv"

    return save


def suitability(path):
    options = FitOptions(gamma=1.001, join_prob=1, overtime=True)
    return check_suitability(estimate(read_log(path, options, []), options))


def in_whole_minutes(log, until="2100"):
    early = log.arrived < until
    return log.assign(**{name: log[name].mask(early, log[name].dt.floor("min")) for name in ("arrived", "finished")})


@pytest.mark.slow
@pytest.mark.parametrize(("name", "words"), [("parking-stay", NO_QUEUE), ("steps", STEPS), ("shared-agents", SHARED)])
def test_another_kind_of_business_gets_its_files_and_no_promise(dsr, name, words):
    done = dsr("advise", CASES / f"logs/{name}.csv", "--out=a")
    advice = load_advice("a")
    assert (done.status, advice.suitable, words in advice.reason) == (0, False, True)
    assert (advice.gain, advice.wait_with_rule, advice.queueing_with_rule, advice.trial_days) == (None,) * 4
    for text in (done.out, Path("a/advice.html").read_text("utf-8")):
        assert advice.reason.replace("'", "&#39;") in text.replace("'", "&#39;")
        assert "take the first row" not in text
    assert read_rule("a/rule.csv") == advice.priorities
    assert pd.read_csv("a/rule.csv").note.str.startswith("not recommended").all()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: car_park(BAYS, per_hour=1), NO_QUEUE),
        (lambda: car_park(BAYS, per_hour=10, spread=1.5), NO_QUEUE),
        (lambda: in_whole_minutes(car_park(BAYS, per_hour=20, days=5, spread=0.1), until="2024-03-12"), NO_QUEUE),
        (lambda: queues([["billing", "sales"]], servers=1, load=0.6), SHARED),
        (lambda: queues([list("abcdefgh")], servers=5, load=0.85, days=5), SHARED),
        (lambda: queues([list(map(str, range(30)))], servers=3, load=0.7), SHARED),
        (lambda: queues([["a", "b"], ["c"], ["d"], ["e"]]), "Customers of 'a', 'b' wait"),
        (lambda: clinic(VISIT, servers=1), STEPS),
        (lambda: in_whole_minutes(clinic(VISIT, servers=1, walk=120)), STEPS),
        (lambda: clinic(VISIT, per_hour=8, walk=180, in_order=False), STEPS),
        (lambda: clinic(VISIT, servers=1, walk=1200), STEPS),
    ],
)
def test_each_kind_is_told_from_its_times_alone(saved, make, words):
    objection = suitability(saved(make())).objection
    assert words in objection
    assert sum(kind in objection for kind in (NO_QUEUE, SHARED, STEPS)) == 1


@pytest.mark.parametrize(("servers", "load", "spread"), [(1, 0.3, 1), (1, 0.9, 0.3), (1, 0.6, 1.5), (3, 0.7, 1)])
def test_separate_queues_pass_without_a_doubt(saved, servers, load, spread):
    log = queues([["a"], ["b"], ["c"]], servers, load, spread=spread)
    assert suitability(saved(log)) == suitability(saved(in_whole_minutes(log))) == ("", ())


def test_steps_with_long_gaps_and_a_service_that_opens_late_are_left_undecided(saved):
    desks = queues([["a"], ["b"]], days=20)
    opens_late = desks[(desks.service == "a") | (desks.arrived.dt.hour >= 13)]
    for log in (opens_late, clinic(VISIT, servers=1, walk=3600, days=5)):
        assert suitability(saved(log)) == ("", ("the services are steps of one visit",))


def test_the_words_that_count_as_not_joining_are_named(saved):
    log = queues([["a"], ["b"]], days=1).head(30).assign(joined=["served", "paid", "left"] * 10)
    notes = []
    read_log(saved(log), FitOptions(joined_value="served"), notes)
    assert "counted as not joining: 20 rows with 'paid', 'left'" in notes


@pytest.mark.slow
def test_where_the_log_cannot_decide_the_answer_says_so_and_promises_no_time():
    advice = advise(CASES / "logs/blank-price.csv")
    assert (advice.doubts, advice.wait_with_rule) == (("anyone queues",), None)
    assert "cannot show whether anyone queues" in build_conclusion(advice)[-1]
    assert advice.revenue == 200
    assert any("each is given the mean price" in note for note in advice.notes)


@pytest.mark.slow
def test_a_shorter_service_is_no_saving(saved):
    slow = queues([["cardiology"]], load=0.35, mean=1200, days=20)
    quick = queues([["pharmacy"]], load=0.05, mean=60, days=20, seed=1)
    log = pd.concat([slow, quick])
    advice = advise(saved(log))
    before_it = log.groupby("service").finished.shift()
    queueing = (before_it - log.arrived).dt.total_seconds().clip(lower=0).fillna(0).mean()
    assert advice.queueing == pytest.approx(queueing, rel=0.01)
    assert advice.service_change < -200
    assert advice.wait - advice.wait_with_rule.estimate == pytest.approx(
        queueing - advice.queueing_with_rule.estimate, rel=0.01
    )
    first = build_conclusion(advice)[0]
    assert first.startswith("If a customer can be sent to any of cardiology and pharmacy, ")
    assert "which we do not count as a saving" in first


@pytest.mark.parametrize(
    ("low", "high", "words"),
    [(-0.22, 0.95, "too short or too noisy"), (-0.01, 0.23, "too short or too noisy"), (-0.01, 0.015, "shows no gain")],
)
def test_a_wide_range_is_not_called_no_gain(low, high, words):
    gain = Gain(estimate=(low + high) / 2, low=low, high=high, from_queues=0, from_prices=0, model_error=0)
    update = {"gain": gain, "days_to_decide": days_to_decide(gain, 10)}
    first = build_conclusion(load_advice(SAMPLES / "advice-2").model_copy(update=update))[0]
    assert words in first
    assert ("no gain" in first) != ("would decide it" in first)


def test_the_days_that_are_named_decide_it_four_times_in_five():
    truth, deviation, days = 0.05, 0.2, 10
    margin = 1.96 * deviation / np.sqrt(days)
    gain = Gain(estimate=truth, low=truth - margin, high=truth + margin, from_queues=0, from_prices=0, model_error=0)
    logs = np.random.default_rng(0).normal(truth, deviation, (4000, days_to_decide(gain, days)))
    lows = logs.mean(axis=1) - 1.96 * logs.std(axis=1) / np.sqrt(logs.shape[1])
    assert np.mean(lows > 0) == pytest.approx(0.8, abs=0.04)
