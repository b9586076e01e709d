"""Advice on logs whose truth is known."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_ind

from dsr_baselines import Greedy, Optimal, Random
from dsr_gym import Scenario, ScenarioError, evaluate
from dsr_logs import Rule, advise, load_advice
from dsr_logs.advice import planning
from example_logs import queue_log, simulate
from examples import CASES, SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")

NASTY = "=1+1<script>alert(1)</script>"


def business(**services):
    entries = [{"name": name, "revenue": r, "join_prob": p, "service_prob": s} for name, (r, p, s) in services.items()]
    clock = {"periods": [120], "sent": {name: [1] for name in services}, "opens": 9 * 3600, "seconds": 60}
    return Scenario(horizon=120, arrival_prob=0.6, gamma=1.06, services=entries, routing=clock)


HALL = business(bar=(4, 0.8, 0.3), grill=(9, 0.9, 0.12), kiosk=(6, 0.9, 0.2))


@pytest.fixture
def advice_on(tmp_path):
    def run(log, **options):
        log.to_csv(tmp_path / "log.csv", index=False)
        return advise(tmp_path / "log.csv", **options)

    return run


def true_gain(advice, policy, case=HALL):
    return evaluate(Rule(case, advice.rule.rows), case).mean / evaluate(policy, case).mean - 1


@pytest.mark.slow
@pytest.mark.parametrize("routing", [Random, Greedy, Optimal])
def test_the_gain_is_the_rules_true_one(advice_on, routing):
    advice = advice_on(simulate(HALL, 300, 1, routing(HALL)))
    gain, truth = advice.gain, true_gain(advice, routing(HALL))
    assert gain.low < truth < gain.high < gain.low + 0.06
    assert gain.estimate == pytest.approx(truth, abs=0.015)
    assert (gain.low > 0, advice.trial_days is not None) == (routing is not Optimal,) * 2
    assert (gain.assumed, advice.fit.check.warning, advice.fit.period) == (False, "", 60)
    earned = evaluate(advice.rule, advice.fit.scenario, 40_000).mean / Optimal(advice.fit.scenario).value
    assert advice.gives_up == pytest.approx(1 - earned, abs=0.002)
    assert advice.gives_up < 0.007
    assert len(advice.rule.rows) < 25
    after = simulate(HALL, 300, 2, Rule(HALL, advice.rule.rows)).query("joined == 1")
    closing = after.arrived.dt.normalize() + pd.Timedelta(hours=11)
    spent = (after.finished.fillna(closing) - after.arrived).dt.total_seconds().sum()
    stay = advice.wait + advice.service_change + advice.queueing_with_rule.estimate - advice.queueing
    assert stay == pytest.approx(spent / after.finished.count(), rel=0.05)
    assert advice.wait_with_rule.estimate == pytest.approx(stay - min(advice.service_change, 0), rel=0.05)


@pytest.mark.slow
def test_noise_in_prices_is_no_gain(advice_on, monkeypatch):
    """Even a plan that chases the noise is not rewarded for it, as it would be in its own fit."""
    monkeypatch.setattr(planning, "with_trusted_prices", lambda evidence: evidence.scenario)
    tills, gains = business(**{f"till {n}": (5, 0.9, 0.9) for n in range(6)}), []
    for seed in range(4):
        log = simulate(tills, 5, seed)
        prices = np.random.default_rng(seed).exponential(5, len(log)) ** 2
        gains.append(advice_on(log.assign(revenue=prices), gamma=1.06).gain)
    assert all(gain.low < 0 for gain in gains)
    assert np.mean([gain.estimate for gain in gains]) < 0.1


@pytest.mark.slow
def test_a_service_that_hardly_served_anyone_is_not_recommended(advice_on):
    log = simulate(HALL, 20)
    lucky = (
        log.dropna()
        .iloc[::150]
        .assign(service="lucky", revenue=30, finished=lambda rows: rows.arrived + pd.Timedelta("40s"))
    )
    advice = advice_on(pd.concat([log, lucky]), period=60)
    assert {row.service for row in advice.rule.rows} == {"bar", "grill", "kiosk"}
    assert advice.gain.high < 0.3 < advice.gives_up


@pytest.mark.slow
def test_a_service_is_used_only_when_the_log_shows_it_open(advice_on):
    early, late = simulate(business(early=(5, 0.9, 0.4)), 30), simulate(business(late=(5, 0.9, 0.4)), 30, seed=1)
    shifts = advice_on(pd.concat([early[early.arrived.dt.hour < 10], late[late.arrived.dt.hour >= 10]]))
    assert {(row.start / 3600, row.end / 3600, row.service) for row in shifts.rule.rows} == {
        (9, 10, "early"),
        (10, 11, "late"),
    }
    assert shifts.gain.low < 0 < shifts.gain.high
    log = simulate(HALL, 30)
    weekends = advice_on(log[(log.service != "grill") | (log.arrived.dt.day_of_week > 4)])
    assert {row.service for row in weekends.rule.rows} == {"bar", "kiosk"}
    assert "closed on some days, so the rule does not count on them: 'grill'" in " ".join(weekends.choices)


@pytest.mark.slow
def test_the_models_longer_waits_are_not_blamed_on_the_rule(advice_on):
    logs = [queue_log(1, 240, 0.4, 10, seed, regular=True).assign(service=f"desk {seed}") for seed in range(2)]
    advice = advice_on(pd.concat(logs), follow=0, gamma=1.02, period=60)
    assert advice.fit.check.stay.difference > 0.05
    assert advice.wait_with_rule.estimate == pytest.approx(advice.wait)
    assert advice.gain.low <= 0 <= advice.gain.high


@pytest.mark.slow
def test_the_models_own_error_is_no_gain(advice_on):
    """The model has one average day, on which it serves more than a business with quiet and busy days does."""
    logs = []
    for odd, chance in enumerate((0.25, 0.95)):
        log = simulate(HALL.vary(arrival_prob=chance), 60, odd)
        logs.append(log[log.arrived.dt.day_of_year % 2 == odd])
    log = pd.concat(logs)
    gain = advice_on(log, period=60, follow=0).gain
    assert gain.model_error > 0.04
    assert gain.estimate == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_the_options_take_away_what_is_not_open_to_the_business(advice_on):
    log = simulate(HALL, 100)
    log["site"] = np.where(log.service == "kiosk", "west", "east")
    free, half, flat, sites = (
        advice_on(log, **options) for options in ({}, {"follow": 0.5}, {"same_price": True}, {"within": "site"})
    )
    assert 0.4 < half.gain.estimate / free.gain.estimate < 0.75
    served = replace(HALL, services=tuple(replace(service, revenue=1) for service in HALL.services))
    assert free.gain.from_queues == pytest.approx(true_gain(free, Random(served), served), abs=0.025)
    assert free.gain.from_queues + free.gain.from_prices == pytest.approx(free.gain.estimate)
    assert flat.gain.from_prices == pytest.approx(0, abs=1e-4)
    assert flat.gain.low < true_gain(flat, Random(served), served) < flat.gain.high
    assert {(row.group, row.service) for row in sites.rule.rows} == {
        ("east", "bar"),
        ("east", "grill"),
        ("west", "kiosk"),
    }
    grouped = replace(HALL, routing=replace(HALL.routing, groups=sites.fit.scenario.routing.groups))
    assert sites.gain.low < true_gain(sites, Random(HALL), grouped) < sites.gain.high < free.gain.low
    with pytest.raises(ScenarioError, match="`follow` must be a share"):
        advice_on(log, follow=60)


def test_a_name_at_two_sites_is_two_services(advice_on):
    log = simulate(HALL, 4)
    advice = advice_on(log.assign(site=np.where(log.service == "bar", log.index % 2, 0)), within="site")
    assert advice.fit.scenario.service_names == ("bar (0)", "bar (1)", "grill", "kiosk")


def test_joining_curves_are_fitted_if_no_gamma_describes_the_log(advice_on):
    impatient = [replace(service, join_prob=None, join_curve=(0.8, 0.0)) for service in HALL.services]
    advice = advice_on(simulate(replace(HALL, services=impatient, gamma=None), 4), period=60)
    assert any("No single γ" in choice for choice in advice.choices)
    for service in advice.fit.scenario.services:
        assert service.join_curve[:2] == pytest.approx((0.8, 0), abs=0.15)


def test_the_customers_who_were_offered_nothing_are_counted(advice_on):
    log = simulate(HALL, 4)
    unsent = (log.joined == 0) & (log.index % 2 == 0)
    advice = advice_on(log.assign(service=log.service.mask(unsent)), period=60)
    (choice,) = [choice for choice in advice.choices if "offered no service" in choice]
    assert choice.startswith(f"{unsent.mean():.1%} of the customers")
    assert "The rule offers them one" in choice


def test_a_misspelt_name_is_noticed_within_its_site(advice_on):
    log = simulate(HALL, 4).reset_index(drop=True)
    log["site"] = log.index % 2
    log.loc[log.index[(log.service == "bar") & (log.site == 0)][:3], "service"] = "BAR"
    (note,) = [note for note in advice_on(log, within="site").fit.notes if "differ only in case" in note]
    assert "'BAR'" in note
    assert "'bar (0)'" in note
    assert "'bar (1)'" not in note


@pytest.mark.slow
def test_a_log_that_cannot_tell_gets_a_reason(advice_on):
    bursts = pd.concat(queue_log(1, 300, 0.3, 30, seed, batch=5).assign(service=f"desk {seed}") for seed in range(2))
    for advice, reason in [
        (advice_on(simulate(HALL, 4)), "The log has 4 days"),
        (advice_on(simulate(HALL, 5)[["arrived", "service"]], service_time=300), "neither finishes nor"),
        (advice_on(simulate(HALL, 5), within="service"), "only one service"),
        (advice_on(bursts, period=60), "customers come in bursts"),
    ]:
        assert (advice.gain, advice.trial_days) == (None, None)
        assert reason in advice.reason


@pytest.mark.slow
def test_parallel_servers_are_chosen_unless_given(advice_on):
    log = pd.concat(queue_log(3, 900, 0.6, 4, seed).assign(service=f"desk {seed}") for seed in range(2))
    chosen, given = advice_on(log), advice_on(log, servers=1)
    assert [advice.fit.scenario.n_services for advice in (chosen, given)] == [6, 2]
    assert ["side by side" in " ".join(advice.choices) for advice in (chosen, given)] == [True, False]


@pytest.mark.slow
def test_identical_tills_show_no_gain(dsr):
    outcome = dsr("advise", CASES / "identical-tills.csv", "--gamma=1.02", "--join-prob=1", "--out=a")
    assert "We promise no gain" in outcome.out
    assert "100% planning" in outcome.err
    assert load_advice("a").gain is None
    assert dsr("leaderboard", "a/scenario.json", "--policy=a/rule.csv", "--policy=as-logged", "--out=a").status == 0
    assert "run dsr advise" in Path("a/report.html").read_text("utf-8")
    assert dsr("advise", CASES / "identical-tills.csv", "--out=a").status == 0
    Path("a/rule.csv").write_text("from,to,service,max_present\n,,till A,1\n")
    dsr("advise", CASES / "identical-tills.csv", "--out=a").assert_mistake("rule.csv", "has been edited")


@pytest.mark.slow
def test_without_refusals_the_wait_leads_and_the_gain_is_a_range(dsr):
    printed = dsr("advise", CASES / "everyone-served.csv", "--gamma=1.02", "--join-prob=1", "--out=a").out
    assert re.match(r"If a customer can be sent to any of [^.]*, the mean time spent queueing would fall", printed)
    assert "rests on assumed demand" in printed
    advice = load_advice("a/advice.json")
    estimates = [own.estimate for own in advice.gain.by_gamma]
    assert advice.gain.assumed
    assert advice.gain.low < estimates[0] < 0.02 < 0.15 < estimates[-1] < advice.gain.high
    assert 1.02 in [own.gamma for own in advice.gain.by_gamma]
    assert advice.trial_of_wait


@pytest.mark.slow
def test_the_trial_is_long_enough_for_four_in_five(advice_on):
    log = simulate(HALL, 100, policy=Greedy(HALL))
    advice, paid = advice_on(log), log.dropna(subset="finished")
    spread, change = paid.groupby(paid.arrived.dt.date).revenue.sum().std(), advice.gain.estimate * advice.revenue
    before, after = np.random.default_rng(0).normal(0, spread, (2, advice.trial_days // 2, 4000))
    assert np.mean(ttest_ind(before, after + change).pvalue < 0.05) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("sample", ["advice-1", "advice-2"])
def test_a_stored_sample_opens_whole_and_a_newer_one_is_refused(sample, tmp_path):
    stored = json.loads((SAMPLES / sample / "advice.json").read_text("utf-8"))
    assert load_advice(SAMPLES / sample).model_dump(mode="json", exclude_unset=True) == stored
    (tmp_path / "advice.json").write_text(json.dumps(stored | {"format": 3}))
    with pytest.raises(ValueError, match="format 3 is newer"):
        load_advice(tmp_path)


def test_the_page_in_a_browser(dsr):
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        pytest.skip("no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    log = simulate(HALL, 30).replace("grill", NASTY).assign(**{NASTY: NASTY})
    log.to_csv("log.csv", index=False)
    assert dsr("advise", "log.csv", "--name", NASTY, "--within", NASTY, "--out=a").status == 0
    advice = load_advice("a")
    assert f"\n09:00,11:00,'{NASTY},0,'{NASTY}\n" in Path("a/rule.csv").read_text("utf-8")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path) as browser:
        for width in (1280, 360):
            page, events = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
            for kind in ("request", "console", "pageerror"):
                page.on(kind, lambda event, events=events: events.append(event))
            page.goto(Path("a/advice.html").resolve().as_uri())
            assert (len(events), page.locator("script").count()) == (1, 0)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("document.images[0].naturalWidth") > 500
            answer = page.locator(".answer").inner_text()
            assert answer.startswith(f"If a customer can be sent to any of {NASTY}, bar and kiosk that has the same")
            assert f"about {advice.gain.estimate * advice.revenue:.1f}, or {advice.gain.estimate:.1%}" in answer
            assert f"{advice.queueing_with_rule.estimate / 60:.1f} minutes" in answer
            assert page.locator("#rule td:nth-child(4)").all_inner_texts() == [row.service for row in advice.priorities]
            assert f"{advice.trial_days} days" in page.locator("#trial").inner_text()
