"""Zips of another Python version, and of version 0.4."""

import base64
import json
import pickle
import re
import zipfile

import numpy as np
import pytest
from sb3_contrib import ARS
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.policies import ActorCriticPolicy

import dsr_agents
from dsr_agents import RunError, make_vec_env
from dsr_gym import evaluate


def simulate_other_python(path):
    """Relabel the zip as Python 3.0, and make each pickle with bytecode fail when it is loaded."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["system_info.txt"] = re.sub(rb"Python: \S+", b"Python: 3.0.1", members["system_info.txt"])
    data = json.loads(members["data"])
    for entry in data.values():
        payload = base64.b64decode(entry.get(":serialized:", "")) if isinstance(entry, dict) else b""
        if b"_make_function" in payload:
            entry[":serialized:"] = base64.b64encode(b"\xff" + payload).decode()
    members["data"] = json.dumps(data)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def build_ppo(policy="MlpPolicy"):
    schedules = {"learning_rate": lambda progress: 0.01 * progress, "clip_range": lambda progress: 0.2}
    return PPO(policy, make_vec_env("bistros", 2), n_steps=8, batch_size=16, seed=0, **schedules)


@pytest.mark.parametrize(
    "build_model",
    [
        build_ppo,
        lambda: DQN("MlpPolicy", make_vec_env("bistros", 2), lambda progress: 0.01, buffer_size=10, seed=0),
        lambda: ARS("MlpPolicy", make_vec_env("bistros", 1), delta_std=lambda _: 0.1, zero_policy=False, seed=0),
    ],
)
def test_schedules_of_another_python_are_not_unpickled(build_model, tmp_path):
    model = build_model()
    model.logging_hook = lambda: None
    model.save(tmp_path / "model.zip")
    simulate_other_python(tmp_path / "model.zip")
    loaded = dsr_agents.load(tmp_path / "model.zip", "bistros", allow_pickle=True)
    assert evaluate(loaded, "bistros", 10).mean == evaluate(model, "bistros", 10).mean


def test_training_continues_with_its_schedule_or_raises(tmp_path):
    build_ppo().save(tmp_path / "model.zip")
    assert dsr_agents.load(tmp_path / "model.zip", allow_pickle=True).lr_schedule(0.5) == 0.005
    simulate_other_python(tmp_path / "model.zip")
    loaded = dsr_agents.load(tmp_path / "model.zip", allow_pickle=True)
    loaded.set_env(make_vec_env("bistros", 2))
    with pytest.raises(RunError, match=r"Python 3\.0.*continue training"):
        loaded.learn(32)


def test_a_network_with_bytecode_of_another_python_is_refused(tmp_path):
    class LocalPolicy(ActorCriticPolicy):
        def forward(self, *args):
            return super().forward(*args)

    build_ppo(LocalPolicy).save(tmp_path / "model.zip")
    simulate_other_python(tmp_path / "model.zip")
    with pytest.raises(RunError, match=r"bytecode of Python 3\.0 in policy_class"):
        dsr_agents.load(tmp_path / "model.zip", allow_pickle=True)


def test_a_stored_action_table_is_applied(tmp_path):
    model = build_ppo()
    model.save(tmp_path / "model.zip")
    stored = {"format": 1, "n_services": 4, "stages": [], "actions": np.array([1, 2, 3, 4, 0])}
    with zipfile.ZipFile(tmp_path / "model.zip", "a") as archive:
        archive.writestr("dsr-preparation.pickle", pickle.dumps(stored))
    loaded = dsr_agents.load(tmp_path / "model.zip", "bistros", allow_pickle=True)
    observations = np.float32([[0, 0, 0, 0, 0, 0], [3, 0, 1, 0, 0.5, 1]])
    expected = (model.predict(observations, deterministic=True)[0] + 1) % 5
    np.testing.assert_equal(loaded.predict(observations)[0], expected)
