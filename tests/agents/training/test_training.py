import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from filelock import FileLock

import dsr_agents
from dsr_agents import RunError
from dsr_agents.networks.one_scenario import SlotNetwork
from dsr_agents.stored.run_folder import read_run
from dsr_agents.training import tasks
from dsr_baselines import Greedy, PriceIndex, Random
from dsr_baselines.accounting.measurement import default_value_function, sum_regrets, summarise
from dsr_gym import DSREnv, evaluate, load_scenario, random_scenario
from dsr_gym.evaluation.monte_carlo import play
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from examples import SAMPLES
from oracle import policy_value

TINY = {"n_envs": 32, "width": 8, "validation_interval": 2048, "validation_episodes": 16}


def weights(folder):
    return (folder / "policy.safetensors").read_bytes()


def curve(folder):
    with (folder / "progress.csv").open() as file:
        return [{key: value for key, value in row.items() if key != "seconds"} for row in csv.DictReader(file)]


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "steps"), [("ppo", 150_000), ("a2c", 150_000), ("dqn", 60_000)])
def test_each_algorithm_learns(algo, steps):
    agent = dsr_agents.train("bistros", algo, steps, seed=0)
    assert evaluate(agent, "bistros", 1000).mean > 1.2 * evaluate(Random("bistros"), "bistros", 1000).mean


@pytest.mark.slow
def test_ppo_escapes_the_greedy_trap():
    agent = dsr_agents.train("greedy-trap", steps=250_000, seed=0)
    assert evaluate(agent, "greedy-trap", 1000).mean > 1.1 * evaluate(Greedy("greedy-trap"), "greedy-trap", 1000).mean


@pytest.mark.slow
def test_a_guided_agent_learns_what_the_index_misses():
    case = load_scenario("index-trap")
    agent = dsr_agents.train(case, steps=150_000, guided=True)
    assert policy_value(case, agent) > 1.03 * policy_value(case, PriceIndex(case))


@pytest.mark.slow
@pytest.mark.parametrize("guided", [True, False])
def test_only_a_guided_agent_is_validated_by_regret(guided, tmp_path):
    case = load_scenario("three-services")
    settings = {"n_envs": 32, "validation_episodes": 200}
    agent = dsr_agents.train(case, steps=500, guided=guided, out=tmp_path / "run", hyperparameters=settings)
    with (tmp_path / "run/progress.csv").open(encoding="utf-8") as file:
        logged = max(float(row["validation_mean"]) for row in csv.DictReader(file))
    seed, reference = derive_seed(0, Purpose.VALIDATION), default_value_function(case)
    by_regret = summarise(reference, sum_regrets(agent, reference, 200, seed)).revenue.mean
    by_reward = play(agent, case, 200, seed).mean
    assert by_regret != pytest.approx(by_reward)
    assert logged == pytest.approx(by_regret if guided else by_reward)


@pytest.mark.parametrize(
    ("name", "settings", "by_regret"),
    [("index-trap", {}, True), ("index-trap", {"reward": "expected"}, False), ("pop-ups", {}, False)],
)
def test_a_guided_agent_learns_from_regret_unless_curves_rise(name, settings, by_regret, monkeypatch):
    guides, real = [], tasks.ShapedVecEnv
    monkeypatch.setattr(tasks, "ShapedVecEnv", lambda *given: guides.append(given[-1]) or real(*given))
    dsr_agents.train(name, steps=1, guided=True, hyperparameters=TINY | settings)
    assert (guides[-1] is not None) == by_regret


def test_a_guided_run_of_format_1_goes_on_learning_from_regret():
    run = read_run(SAMPLES / "run-1-guided")
    assert (run.settings.reward, run.reward) == ("expected", "regret")


def stop_at(share):
    def progress(done):
        if done >= share:
            raise KeyboardInterrupt

    return progress


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"algo": "ppo"}, {"algo": "a2c"}, {"algo": "dqn"}, {"guided": True}], ids=str)
def test_a_resumed_run_equals_an_undisturbed_one(options, tmp_path):
    arguments = {"steps": 12_000, "seed": 3, "hyperparameters": TINY, **options}
    dsr_agents.train("index-trap", out=tmp_path / "whole", **arguments)
    with pytest.raises(KeyboardInterrupt):
        dsr_agents.train("index-trap", out=tmp_path / "broken", progress=stop_at(0.6), **arguments)
    assert 4096 < json.loads((tmp_path / "broken/run.json").read_text())["steps_done"] < 12_000
    dsr_agents.train("index-trap", out=tmp_path / "broken", resume=True)
    assert weights(tmp_path / "broken") == weights(tmp_path / "whole")
    assert curve(tmp_path / "broken") == curve(tmp_path / "whole")


@pytest.mark.slow
def test_a_general_agent_learns_resumes_and_plays_any_scenario(tmp_path, monkeypatch):
    monkeypatch.setattr("dsr_agents.training.tasks._VALIDATION_SCENARIOS", 4)
    settings = {"n_envs": 128, "validation_interval": 20_000, "validation_episodes": 4}
    dsr_agents.train_general(tmp_path / "whole", 40_000, hyperparameters=settings)
    with pytest.raises(KeyboardInterrupt):
        dsr_agents.train_general(tmp_path / "broken", 40_000, hyperparameters=settings, progress=stop_at(0.6))
    dsr_agents.train_general(tmp_path / "broken", resume=True)
    assert curve(tmp_path / "broken") == curve(tmp_path / "whole")
    case = random_scenario(7, 40, 1)
    assert (
        evaluate(dsr_agents.load(tmp_path / "broken", case), case, 500).mean
        > 1.2 * evaluate(Random(case), case, 500).mean
    )


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
def test_a_killed_command_resumes_to_its_total(dsr, tmp_path):
    arguments = ["train", "index-trap", "--steps", "30000", *(f"--set={name}={value}" for name, value in TINY.items())]
    with subprocess.Popen([sys.executable, "-m", "dsr_bench", *arguments, "--out", "killed"]) as process:
        while process.poll() is None and not (
            (tmp_path / "killed/progress.csv").exists() and len(curve(tmp_path / "killed")) > 2
        ):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert dsr("train", "index-trap", "--out", "killed", "--resume").status == 0
    assert dsr(*arguments, "--out", "whole").status == 0
    assert curve(tmp_path / "killed") == curve(tmp_path / "whole")
    assert 30_000 <= int(curve(tmp_path / "killed")[-1]["steps"]) < 30_000 + 32 * 16


@pytest.mark.slow
def test_a_run_is_never_replaced_or_changed_unasked(tmp_path):
    run = tmp_path / "run"
    dsr_agents.train("index-trap", steps=2000, out=run, hyperparameters=TINY, tensorboard=True)
    assert (run / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert b"validation/mean" in next((run / "tensorboard").iterdir()).read_bytes()
    before = weights(run)
    for scenario, arguments, message in [
        ("index-trap", {}, "already holds a run"),
        ("bistros", {"resume": True}, "another scenario"),
        ("index-trap", {"resume": True, "seed": 1}, "seed=0"),
        ("index-trap", {"resume": True, "hyperparameters": {"width": 9}}, "width=8"),
        ("index-trap", {"resume": True, "steps": 10}, "steps is the total"),
        ("index-trap", {"overwrite": True, "hyperparameters": {"n_envs": 10**9}}, "GiB"),
    ]:
        with pytest.raises(ValueError, match=message):
            dsr_agents.train(scenario, out=run, **arguments)
    with FileLock(run / ".lock"), pytest.raises(RunError, match="another process"):
        dsr_agents.train("index-trap", out=run, overwrite=True)
    with pytest.raises(RunError, match="not a run folder"):
        dsr_agents.train("index-trap", out=tmp_path, overwrite=True)
    assert weights(run) == before

    dsr_agents.train("index-trap", steps=4000, out=run, resume=True)
    assert curve(run)[-1]["steps"] == "4096"
    dsr_agents.train("index-trap", steps=2000, seed=1, out=run, hyperparameters=TINY, overwrite=True)
    assert weights(run) != before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--algo", "sac"], "choose from ppo, a2c, dqn"),
        (["--resume"], "no run to resume"),
        (["--set", "learningrate=1"], "did you mean 'learning_rate'"),
        (["--set", "gamma=2"], "gamma should be less than or equal to 1"),
        (["--set", "gamma"], "NAME=VALUE"),
        (["--steps", "0"], "steps must be"),
    ],
)
def test_a_wrong_setting_is_named_and_leaves_no_folder(dsr, tmp_path, arguments, words):
    dsr("train", "bistros", *arguments).assert_mistake(words)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flag", ["--overwrite", "--resume"])
def test_somebody_elses_run_json_does_not_make_a_folder_ours(dsr, flag):
    theirs = {"run.json": '{"format": 1, "algo": "ppo"}', "progress.csv": "a", "tensorboard/events.out.tfevents.1": "b"}
    Path("theirs/tensorboard").mkdir(parents=True)
    for name, text in theirs.items():
        Path("theirs", name).write_text(text)
    dsr("train", "bistros", "--out=theirs", flag).assert_mistake("left alone", "run.json")
    assert {str(f.relative_to("theirs")): f.read_text() for f in Path("theirs").rglob("*") if f.is_file()} == theirs


@pytest.mark.slow
def test_overwriting_a_run_spares_what_the_user_put_in_it(tmp_path):
    run, arguments = tmp_path / "run", {"steps": 1, "hyperparameters": TINY, "overwrite": True}
    dsr_agents.train("index-trap", out=run, tensorboard=True, **arguments)
    (run / "tensorboard/notes.txt").write_text("mine")
    dsr_agents.train("greedy-trap", out=run, **arguments)
    assert [file.name for file in (run / "tensorboard").iterdir()] == ["notes.txt"]
    assert load_scenario(run / "scenario.json").name == "greedy-trap"

    edited = random_scenario(2, 5)
    edited.save(run / "scenario.json")
    with pytest.raises(RunError, match=r"scenario\.json is not the scenario of that run"):
        dsr_agents.train("index-trap", out=run, **arguments)
    assert dsr_agents.train(run / "scenario.json", out=run, **arguments).scenario == edited


@pytest.mark.slow
def test_a_guided_agent_samples_its_best_action_however_sharp_its_scores_are():
    agent = dsr_agents.train("bistros", steps=1, guided=True, hyperparameters=TINY)
    observation, _ = DSREnv("bistros").reset(seed=0)
    agent._network.sharpening.data.fill_(60)
    chances = agent.action_probabilities(observation)
    assert chances.max() == chances.sum() == 1
    assert agent.predict(observation, deterministic=False)[0] == chances.argmax() > 0

    agent._network.sharpening.data.fill_(100)
    with pytest.raises(ValueError, match="diverged"):
        agent.predict(observation)


@pytest.mark.slow
def test_scores_that_overflow_between_validations_end_the_training_with_the_cause():
    def overflow(_):
        for network in networks:
            network.sharpening.data.fill_(100)

    def remember(*arguments):
        networks.append(SlotNetwork(*arguments))
        return networks[-1]

    networks = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tasks, "SlotNetwork", remember)
        with pytest.raises(RunError, match="diverged"):
            dsr_agents.train("bistros", steps=2000, guided=True, hyperparameters=TINY, progress=overflow)
