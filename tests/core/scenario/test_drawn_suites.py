import hashlib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import dsr_gym
from dsr_gym import InputWarning, ScenarioError, draw_suite, load_scenario, scenario_names
from dsr_gym.scenario.drawn_suites import DRAWN_SUITES, DrawnSuite, Recipe, _suite, draw_of, from_recipe
from dsr_gym.scenario.lookup import load_scenarios, suite_of

# Published scores rest on these. They must never change.
TEST_SETS = {
    "random-standard": "b5297c7216ffbbf86d924346c4341a43fabfe9cda21247faf9cca419468f5d4e",
    "random-herding": "36c0bd1e607a459e518c5befb8b35468b6f184b02ba6b2de58aa435ee21bda83",
    "large-standard": "d6406754fcfa49f639b9d61555a36a786ff8d3a1c417640e3978b182cc08de55",
    "large-herding": "241679e732e70ffaf4f53d94fb931e0c247e9b11e68eeb06706536dd509bd187",
}


@pytest.mark.parametrize("suite", TEST_SETS)
def test_the_test_set_is_pinned_whatever_numpy_draws(suite, monkeypatch):
    monkeypatch.setattr(np.random, "default_rng", None)
    monkeypatch.setattr("dsr_gym.scenario.drawn_suites._suite", _suite.__wrapped__)
    fingerprints = "".join(scenario.fingerprint for scenario in draw_suite(suite))
    assert hashlib.sha256(fingerprints.encode()).hexdigest() == TEST_SETS[suite]


@pytest.mark.parametrize("suite", TEST_SETS)
def test_draws_are_varied_and_share_no_scenario(suite):
    draws = [draw_suite(suite, draw) for draw in range(3)]
    assert len({scenario.fingerprint for draw in draws for scenario in draw}) == 60
    for draw in draws:
        assert {suite_of(scenario) for scenario in draw} == {suite.partition("-")[2]}
        assert len({scenario.n_services for scenario in draw}) >= 3
        assert np.ptp([scenario.horizon for scenario in draw]) > 50


@pytest.mark.parametrize("suite", ["large-standard", "large-herding"])
def test_a_large_suite_has_the_documented_sizes(suite):
    scenarios = draw_suite(suite)
    assert all(20 <= each.n_services <= 200 and 6 <= each.horizon / each.n_services <= 10 for each in scenarios)
    with_queues = sum(any(service.initial_queue for service in each.services) for each in scenarios)
    assert with_queues == (10 if suite == "large-standard" else 0)


def test_a_drawn_scenario_is_known_by_its_name():
    scenario = draw_suite("random-herding", 3)[6]
    assert load_scenario("random-herding-3-07") == scenario == load_scenarios("random-herding", 3)[6]
    assert gym.make("DSR-v0", scenario="random-herding-3-07").unwrapped.scenario == scenario
    assert (draw_of(scenario), draw_of(scenario.vary(demand=0.5))) == ("random-herding, draw 3", "")
    assert (len(scenario_names("all")), scenario_names("random-standard")[19]) == (16, "random-standard-0-20")


def test_a_file_with_a_suites_name_loads_as_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load_scenario("bistros").save(Path("random-standard"))
    with pytest.warns(InputWarning, match="write ./random-standard"):
        assert len(load_scenarios("random-standard")) == 20
    assert load_scenarios("./random-standard") == [load_scenario("bistros")]


@pytest.mark.parametrize("arguments", [("herding",), ("random-herding", -1), ("random-herding", 1.5)])
def test_a_wrong_suite_or_draw_is_refused(arguments):
    with pytest.raises(ScenarioError, match="draw"):
        draw_suite(*arguments)


@pytest.mark.parametrize("suite", TEST_SETS)
def test_the_declaration_is_the_one_that_drew_the_test_set(suite):
    assert [from_recipe(suite, 0, number) for number in (1, 20)] == draw_suite(suite)[::19]


def test_a_new_suite_is_one_declaration_and_moves_no_other(monkeypatch):
    before = from_recipe("random-herding", 1, 1)
    new = DrawnSuite(recipes=[Recipe(services=(30, 31), periods=(50, 50), load=(1, 1))], size=3, seed=7)
    monkeypatch.setattr("dsr_gym.scenario.drawn_suites.DRAWN_SUITES", {"wide": new} | DRAWN_SUITES)
    drawn = draw_suite("wide", 1)
    assert [(scenario.n_services in (30, 31), scenario.horizon) for scenario in drawn] == [(True, 50)] * 3
    assert draw_of(load_scenario("wide-1-03")) == "wide, draw 1"
    with pytest.raises(ScenarioError):
        load_scenario("wide-1-04")
    assert from_recipe("random-herding", 1, 1) == before


@pytest.mark.parametrize("name", ["random-standard", "random-herding", "large-standard", "large-herding"])
def test_training_scenarios_follow_the_recipe_and_are_in_no_draw(name):
    first, second = (dsr_gym.training_scenarios(name, count=6, seed=seed) for seed in (0, 1))
    drawn = [*dsr_gym.draw_suite(name, 0), *dsr_gym.draw_suite(name, 1)]
    assert len({each.fingerprint for each in first + second + drawn}) == 52
    assert dsr_gym.training_scenarios(name, count=2) == first[:2]
    assert all((each.n_services >= 20) == name.startswith("large") for each in first)
    assert all((each.gamma is None) == name.endswith("herding") for each in first)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(("standard",), "not a drawn suite"), (("large-herding", 0), "count"), (("large-herding", 1, -1), "seed")],
)
def test_training_scenarios_refuse_bad_arguments(arguments, words):
    with pytest.raises(dsr_gym.ScenarioError, match=words):
        dsr_gym.training_scenarios(*arguments)
