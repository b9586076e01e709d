"""Training directories that released versions wrote can still be loaded and evaluated."""

import json
import subprocess
import sys

import pytest

from dsr_bench import leaderboard, load_results
from dsr_bench.methods.training_record import FORMAT, read_training_record
from dsr_gym import load_scenario
from examples import SAMPLES

WITH_TASK = SAMPLES / "training-1-with-task"
# Its score in version 0.4, on 200 episodes of bistros with seed 0.
WITH_TASK_MEAN = 40.66302644018397

LOAD_WITH_SB3 = """
import json, sys, torch
from stable_baselines3 import PPO

model = PPO.load(sys.argv[1])
features = model.policy.features_extractor(torch.zeros(1, 6))[0]
print(json.dumps({"learning_rate": model.learning_rate(1.0), "features": features.tolist()}))
"""

requires_same_python = pytest.mark.skipif(
    not read_training_record(WITH_TASK).versions["python"].startswith("{}.{}.".format(*sys.version_info)),
    reason="the sample contains pickled bytecode of another Python minor version",
)


@pytest.mark.parametrize("sample", ["training-1", "training-1-with-task", f"training-{FORMAT}"])
def test_stored_record_loads_without_loss(sample):
    stored = json.loads((SAMPLES / sample / "training.json").read_text("utf-8"))
    assert read_training_record(SAMPLES / sample).model_dump(mode="json", include=set(stored)) == stored


@pytest.mark.slow
def test_format_2_directory_reproduces_its_score():
    (stored,) = (row for row in load_results(SAMPLES / "results-9").rows if row.steps)
    (row,) = leaderboard("bistros", [SAMPLES / "training-2"], stored.episodes, allow_pickle=True).rows
    assert stored.reused
    assert row.mean == pytest.approx(stored.mean, rel=1e-3)


@pytest.mark.slow
@requires_same_python
def test_model_with_pickled_task_reproduces_its_score():
    (row,) = leaderboard("bistros", [WITH_TASK], 200, allow_pickle=True).rows
    assert (row.status, row.warnings) == ("ok", [])
    assert row.mean == pytest.approx(WITH_TASK_MEAN, rel=1e-3)


@pytest.mark.slow
@requires_same_python
def test_sb3_loads_model_with_pickled_task_in_fresh_process(tmp_path):
    # In this process, an earlier test may have imported the modules that the pickle names.
    command = [sys.executable, "-W", "error::UserWarning", "-c", LOAD_WITH_SB3, WITH_TASK / "model.zip"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    loaded = json.loads(process.stdout)
    revenues = [service.revenue for service in load_scenario("bistros").services]
    assert loaded["features"] == pytest.approx([revenue / max(revenues) for revenue in revenues])
    # The schedule reads task.steps_used, which is 4,096, and task.steps, which is 4,000.
    assert loaded["learning_rate"] == pytest.approx(0.02 * (1 - 4096 / 8000))
