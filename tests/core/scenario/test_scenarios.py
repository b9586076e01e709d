import dataclasses
import json
import math
import pickle
import re

import numpy as np
import pytest

import dsr_gym
from dsr_gym import Scenario, ScenarioError, load_scenario
from dsr_gym.support import limits
from examples import SAMPLES, scenario

SAMPLE = SAMPLES / "scenario-1.json"


def test_a_stored_scenario_of_format_1_opens_whole():
    loaded = load_scenario(SAMPLE)
    assert loaded.to_dict() == json.loads(SAMPLE.read_text("utf-8"))
    assert (loaded.n_services, loaded.horizon) == (22, 4)
    assert loaded.service_names[:3] == ("crêperie", "service 2", "service 3")


def test_the_fingerprint_that_run_folders_store_never_changes():
    assert load_scenario(SAMPLE).fingerprint == "331a8a9c6f6eabfb48b71906e9f3fc031e55ee195cd5af78fb951804c9f607ea"


def test_the_fingerprint_follows_the_numbers_and_not_the_names():
    base = scenario((1, 0.5, 0.5))
    named = scenario({"name": "a", "revenue": 1.0, "join_prob": 0.5, "service_prob": 0.5}, name="other")
    assert base.fingerprint == named.fingerprint != scenario((1, 0.5, 0.51)).fingerprint


@pytest.mark.parametrize("name", dsr_gym.scenario_names())
def test_the_suite_survives_saving_and_pickling(name, tmp_path):
    original = load_scenario(name)
    original.save(tmp_path / "copy.json")
    assert load_scenario(tmp_path / "copy.json") == load_scenario(original.to_dict()) == original
    assert pickle.loads(pickle.dumps(original)) == original


def test_a_scenario_is_immutable_and_owns_its_numbers():
    rates = np.array([0.2, 0.3])
    built = Scenario.from_arrays(horizon=3, arrival_prob=1, gamma=2, revenue=[1, 2], join_prob=0.5, service_prob=rates)
    rates[0] = 0.9
    built.to_dict()["services"][0]["revenue"] = 7
    assert built == scenario((1, 0.5, 0.2), (2, 0.5, 0.3), horizon=3, arrival_prob=1, gamma=2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        built.horizon = 4


def test_random_scenarios_follow_their_seed_and_load():
    drawn = dsr_gym.random_scenario(6, 30, 1, load=2)
    assert drawn == dsr_gym.random_scenario(6, 30, 1, load=2) != dsr_gym.random_scenario(6, 30, 2, load=2)
    assert np.mean(drawn.arrival_prob) / sum(s.mean_capacity for s in drawn.services) == pytest.approx(2)


@pytest.mark.parametrize(
    ("top", "service", "message"),
    [
        ({}, {"revenue": math.nan}, "service 1 ('crêperie'): revenue: should be a finite number"),
        ({}, {"revenue": math.inf}, "revenue: should be a finite number"),
        ({}, {"revenue": -1}, "revenue: should be greater than or equal to 0"),
        ({}, {"revenue": 1e-50}, "revenue: should be 0 or at least 1e-15"),
        ({}, {"revenue": True}, "revenue: should be a valid number"),
        ({}, {"join_prob": 1.5}, "join_prob: should be less than or equal to 1"),
        ({}, {"join_curve": [0.5]}, "exactly one of join_prob and join_curve"),
        ({}, {"service_prob": None, "capacity_pmf": [0.5, 0.4]}, "capacity_pmf must sum to 1, not 0.9"),
        ({}, {"initial_queue": 1.5}, "initial_queue: should be a valid integer"),
        ({}, {"initial_queue": 10**9}, "initial_queue: should be less than or equal to 10000000"),
        ({}, {"count": 10_000}, "the limit is 10,000"),
        ({}, {"revenu": 1}, "unknown key 'revenu'; did you mean 'revenue'?"),
        ({"arrival_prob": [0.5, 0.5]}, {}, "arrival_prob: give one number or one per period (4), not a list of 2"),
        ({"arrival_prob": [0.5, 0.5, 2, 0]}, {}, "arrival_prob[2]: should be less than or equal to 1"),
        ({"gamma": 1}, {}, "gamma: should be greater than 1"),
        ({"gamma": None}, {}, "gamma is needed"),
        ({"horizon": 10**12}, {}, "horizon: should be less than or equal to 1000000"),
        ({"format": 4, "novelty": 1}, {}, "format: 4 is newer"),
        ({"services": []}, {}, "services: should have at least 1 item"),
    ],
)
def test_a_bad_field_is_named_with_its_file(top, service, message, tmp_path):
    data = json.loads(SAMPLE.read_text("utf-8"))
    data["services"][0] |= service
    (tmp_path / "bad.json").write_text(json.dumps(data | top))
    with pytest.raises(ScenarioError, match=r"bad\.json: .*" + re.escape(message)):
        load_scenario(tmp_path / "bad.json")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"horizon": 1, "horizon": 2}', "'horizon' stands twice"),
        ('{\n"horizon": 1,,}', "line 2, column"),
        ("[1]", "one JSON object"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=["duplicate", "syntax", "list", "deep"],
)
def test_a_broken_file_says_where(text, message, tmp_path):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(ScenarioError, match=message):
        load_scenario(tmp_path / "bad.json")


@pytest.mark.filterwarnings("ignore::dsr_gym.InputWarning")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_the_encoding_does_not_matter(encoding, tmp_path):
    (tmp_path / "s.json").write_bytes(SAMPLE.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_scenario(tmp_path / "s.json") == load_scenario(SAMPLE)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(ScenarioError, match="did you mean 'food-court'"):
        load_scenario("foodcourt")


def test_what_is_too_large_is_refused_before_it_is_allocated(tmp_path):
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(limits.MAX_SCENARIO_BYTES + 1)
    with pytest.raises(ScenarioError, match="larger than the limit"):
        load_scenario(tmp_path / "huge.json")
    with pytest.raises(ScenarioError, match="GiB"):
        dsr_gym.DSREnv(dsr_gym.random_scenario(2000, 100_000), reward="expected")
    crowded = scenario({"revenue": 1, "join_prob": 1, "service_prob": 1, "initial_queue": 900_000}, horizon=200)
    with pytest.raises(ScenarioError, match="initial queues shorter than 900,000"):
        dsr_gym.DSREnv(crowded, reward="expected")
    with pytest.raises(ScenarioError, match="GiB"):
        dsr_gym.DSRVectorEnv(10**9)


def test_a_law_that_is_off_by_exactly_the_tolerance_is_accepted():
    thirds = scenario({"revenue": 1, "join_prob": 1, "capacity_pmf": [0.333333] * 3})
    assert thirds.services[0].mean_capacity == pytest.approx(1)
