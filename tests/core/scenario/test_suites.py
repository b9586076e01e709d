import warnings
from pathlib import Path

import numpy as np
import pytest

from dsr_baselines import Greedy, regret
from dsr_gym import InputWarning, ScenarioError, load_scenario, random_scenario, scenario_names
from dsr_gym.scenario.lookup import load_scenarios
from dsr_gym.simulation.model_arrays import model_of
from examples import HERDING, scenario


def test_the_suites_part_the_scenarios_by_whether_a_curve_rises():
    standard, herding = scenario_names("standard"), scenario_names("herding")
    assert herding == sorted(HERDING)
    assert sorted(standard + herding) == scenario_names() == scenario_names("all")
    assert len(standard) == 11
    assert [name for name in scenario_names() if model_of(load_scenario(name)).rising] == herding


def test_a_suite_is_not_taken_for_a_scenario_and_a_typo_is_named():
    with pytest.raises(ScenarioError, match=r"is a suite.*food-trucks"):
        load_scenario("herding")
    for misspelt in (lambda: load_scenarios("standart"), lambda: scenario_names("standart")):
        with pytest.raises(ScenarioError, match="did you mean 'standard'"):
            misspelt()


def test_built_in_name_takes_precedence_over_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ("festival", "herding", "bistros", "random-standard-0-01")
    expected = {name: load_scenarios(name) for name in names}
    user_scenario = scenario((1, 1, 1))
    for name in names:
        user_scenario.save(name)
        with pytest.warns(InputWarning, match=rf"using the built-in one. For yours, write \./{name}") as caught:
            assert load_scenarios(name) == expected[name]
        assert len(caught) == 1
    Path("pop-ups").mkdir()
    Path("standard").touch()
    with warnings.catch_warnings(action="error"):
        assert [load_scenario(f"./{name}") for name in names] == [user_scenario] * len(names)
        assert load_scenario("pop-ups").n_services == 5
    with warnings.catch_warnings(record=True, action="always") as caught:
        standard = load_scenarios("standard")
    assert (len(standard), user_scenario in standard, caught) == (11, False, [])


@pytest.mark.parametrize(
    ("options", "checksum"),
    [({}, 797.6658586423097), ({"general": True}, 784.4104512178847), ({"load": 2, "gamma": 1.5}, 788.0669869007783)],
)
def test_seeds_keep_the_scenarios_of_the_first_release(options, checksum):
    drawn = random_scenario(4, 20, 7, **options)
    numbers = [*drawn.arrival_prob, drawn.gamma]
    numbers += [x for s in drawn.services for x in (s.revenue, s.join_prob or s.join_curve[1], s.mean_capacity)]
    # Not the fingerprint: exp can differ in its last digit between processors.
    assert np.dot(numbers, np.arange(1, len(numbers) + 1)) == pytest.approx(checksum, rel=1e-12)


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("n", [1, 2, 6, 200])
def test_herding_scenarios_rise_and_follow_their_seed(n, general):
    drawn, again, other = (random_scenario(n, 30, seed, herding=True, general=general) for seed in (1, 1, 2))
    assert drawn == again
    assert drawn.fingerprint != other.fingerprint
    assert (drawn.n_services, model_of(drawn).rising) == (n, tuple(range(max(n - 1, 1))))


def test_the_load_of_a_herding_scenario_leaves_the_kiosk_out_and_gamma_is_refused():
    drawn = random_scenario(6, 30, 1, load=2, herding=True)
    assert np.mean(drawn.arrival_prob) / sum(s.mean_capacity for s in drawn.services[:-1]) == pytest.approx(2)
    with pytest.raises(ScenarioError, match="gamma would change nothing"):
        random_scenario(6, 30, gamma=1.2, herding=True)


def test_the_herding_family_leaves_greedy_far_behind():
    cases = [random_scenario(4, 100, seed, herding=True) for seed in range(10)]
    lost = [regret(Greedy(case), case, 100) for case in cases]
    assert np.mean([each.revenue.mean / each.reference for each in lost]) < 0.9
