"""A copy of `dsr_gym` gets two new fields, in the way that docs/contributing.md describes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dsr_gym
from dsr_baselines import ShortestWait
from dsr_bench import leaderboard
from dsr_gym import evaluate, load_scenario, scenario_names
from dsr_gym.scenario import added_fields

# Each is a file, a piece of its text, and what is added after that.
EDITS = [
    ("definition.py", "    initial_queue: int = 0\n", "    patience: int = 0\n"),
    ("file_format.py", "le=limits.MAX_REVENUE)\n", "    patience: Whole = 0\n"),
    ("definition.py", "    routing: Routing | None = None\n", "    discount: float = 1.0\n"),
    ("definition.py", '        description: str = "",\n', "        discount: float = 1.0,\n"),
    ("definition.py", '"routing": logged', ', "discount": discount'),
    ("file_format.py", "    routing: RoutingEntry | None = None\n", "    discount: float = 1.0\n"),
]
PROGRAM = """
import json
from dsr_baselines import LPGA, QPTAS, ContentionIndex, Greedy, NotApplicable, Optimal, PriceIndex
from dsr_baselines import hindsight_bound, regret, solve_lp
from dsr_gym import Scenario, load_scenario, scenario_names

class Idle:
    def predict(self, observation, **_):
        return [0] * len(observation), None

def refusal(solver, scenario):
    try:
        solver(scenario)
    except NotApplicable as error:
        return str(error)

plain = load_scenario("bistros").to_dict()
changed = {
    "discount": Scenario.from_dict(plain | {"discount": 0.9}),
    "patience": Scenario.from_dict(plain | {"services": [own | {"patience": 3} for own in plain["services"]]}),
}
solvers = [Greedy, Optimal, LPGA, QPTAS, PriceIndex, ContentionIndex, solve_lp, hindsight_bound]
solvers.append(lambda case: regret(Idle(), case))
built_in = {name: load_scenario(name) for name in scenario_names()}
found = {"defaults": {name: [own.fingerprint, own.to_dict()] for name, own in built_in.items()}}
for field, scenario in changed.items():
    copies = scenario, scenario.vary(demand=0.5), scenario.remaining(3, [0] * 4)
    found[field] = {
        "fingerprint": scenario.fingerprint,
        "copies": [json.dumps(copy.to_dict()) for copy in copies],
        "refusals": [refusal(solver, scenario) for solver in solvers],
    }
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("extended")
    shutil.copytree(Path(dsr_gym.__file__).parent, folder / "dsr_gym", ignore=shutil.ignore_patterns("__pycache__"))
    for name, after, added in EDITS:
        path = folder / "dsr_gym" / "scenario" / name
        text = path.read_text("utf-8")
        assert text.count(after) == 1
        path.write_text(text.replace(after, after + added), "utf-8")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_a_new_field_at_its_default_changes_no_fingerprint_and_no_file(found):
    today = {name: [load_scenario(name).fingerprint, load_scenario(name).to_dict()] for name in scenario_names()}
    assert found["defaults"] == today


@pytest.mark.parametrize("field", ["discount", "patience"])
def test_a_field_that_is_set_counts_and_is_refused_by_solvers_that_do_not_know_it(found, field):
    own = found[field]
    assert own["fingerprint"] != load_scenario("bistros").fingerprint
    assert all(f'"{field}"' in copy for copy in own["copies"])
    assert len(own["refusals"]) == 9
    assert all(f"field {field!r}" in str(refusal) for refusal in own["refusals"]), own["refusals"]


def test_the_leaderboard_then_scores_by_rewards_and_claims_no_bound(monkeypatch):
    monkeypatch.setattr(added_fields, "_OF_A_SERVICE", set(added_fields._OF_A_SERVICE) - {"initial_queue"})
    waiting = load_scenario("bistros").remaining(1, [2, 0, 0, 1])
    (board,) = leaderboard(waiting, ["shortest-wait", "optimal", "lpga", "greedy", "ppo-general"], 200).boards
    assert board.reference.tightest[0] is None
    scored, *refused = board.rows
    assert scored.mean == pytest.approx(evaluate(ShortestWait(waiting), waiting, 200).mean)
    assert ["field 'initial_queue'" in row.note for row in refused] == [True] * 4
