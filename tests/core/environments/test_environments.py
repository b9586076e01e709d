import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence

import dsr_gym
from dsr_gym import DSREnv, DSRVectorEnv
from examples import GENERAL


def future(env, steps=12):
    """Across an episode's end."""
    seen = []
    for t in range(steps):
        seen.append(env.step(t % 4))
        if seen[-1][2]:
            seen.append(env.reset())
    return tuple(seen)


@pytest.mark.parametrize("reward", ["net", "completion", "expected"])
def test_gymnasiums_checker_passes_without_a_warning(reward):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make("DSR-v0", scenario="clinics", reward=reward).unwrapped)


def test_an_episode_has_the_promised_shape():
    env = gym.make("DSR-v0")
    observation, first_info = env.reset(seed=0)
    assert (env.unwrapped.scenario.name, env.action_space, observation.tolist()) == (
        "bistros",
        gym.spaces.Discrete(5),
        [0] * 6,
    )
    for t in range(1, 41):
        observation, _, terminated, truncated, info = env.step(2)
        assert observation in env.observation_space
        assert (terminated, truncated, observation[-2], observation[-1]) == (
            t == 40,
            False,
            np.float32(t / 40),
            info["joined"],
        )
        assert {key: (type(v), np.shape(v)) for key, v in info.items()} == {
            key: (type(v), np.shape(v)) for key, v in first_info.items()
        }


@pytest.mark.parametrize("reward", ["net", "completion", "expected"])
def test_native_and_sync_vectors_play_the_same_across_episode_ends(reward):
    native, sync = (gym.make_vec("DSR-v0", 5, mode, scenario=GENERAL, reward=reward) for mode in (None, "sync"))
    assert type(native).__name__ == "DSRVectorEnv"
    assert data_equivalence(native.reset(seed=7), sync.reset(seed=7), exact=True)
    for t, actions in enumerate(np.random.default_rng(0).integers(4, size=(40, 5))):
        assert data_equivalence(native.step(actions), sync.step(actions), exact=True)
        if t == 10:
            mask = np.array([True, False, False, True, False])
            np.testing.assert_array_equal(*(envs.reset(options={"reset_mask": mask})[0] for envs in (native, sync)))


def test_a_vector_seeded_s_plays_single_environments_seeded_from_s():
    envs, env = gym.make_vec("DSR-v0", 3, scenario=GENERAL), gym.make("DSR-v0", scenario=GENERAL)
    envs.reset(seed=7)
    env.reset(seed=9)
    for t in range(GENERAL.horizon):
        many, one = envs.step(np.full(3, t % 4)), env.step(t % 4)
        assert (many[0][2].tolist(), many[1][2]) == (one[0].tolist(), one[1])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["copy", "pickle"])
def test_a_clone_in_mid_episode_has_the_same_future(clone):
    env, envs = gym.make("DSR-v0", scenario=GENERAL, reward="expected"), gym.make_vec("DSR-v0", 3, scenario=GENERAL)
    env.reset(seed=1)
    envs.reset(seed=1)
    future(env, 3)
    envs.step([1, 2, 3])
    twin, twins = clone(env), clone(envs)
    assert data_equivalence(future(env), future(twin), exact=True)
    for _ in range(12):
        assert data_equivalence(envs.step([1, 2, 3]), twins.step([1, 2, 3]), exact=True)


@pytest.mark.slow
def test_the_id_with_its_module_works_in_a_spawned_process():
    program = (
        "import functools, gymnasium as gym\n"
        "envs = gym.vector.AsyncVectorEnv([functools.partial(gym.make, 'dsr_gym:DSR-v0')], context='spawn')\n"
        "envs.reset(seed=3)\n"
        "print([envs.step([2])[0].tolist()[0] for _ in range(9)])\n"
        "envs.close()"
    )
    env = DSREnv()
    env.reset(seed=3)
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == str([env.step(2)[0].tolist() for _ in range(9)])


@pytest.mark.parametrize(("make", "action"), [(gym.make, 1), (lambda name: gym.make_vec(name, 2), [1, 2])])
def test_what_was_returned_never_changes_and_changing_it_does_no_harm(make, action):
    env, other = make("DSR-v0"), make("DSR-v0")
    kept = [env.reset(seed=0)]
    copies = [copy.deepcopy(other.reset(seed=0))]
    for _ in range(30):
        kept.append(env.step(action))
        spoilt = other.step(action)
        copies.append(copy.deepcopy(spoilt))
        spoilt[0][:], spoilt[4]["completed"][:] = 99, 99
    assert data_equivalence(tuple(kept), tuple(copies), exact=True)


@pytest.mark.parametrize("action", [-1, 4, 2**70, 1.0, "1", None, True, [1], np.array([1, 2]), np.float32(1)], ids=repr)
def test_a_bad_action_is_refused_and_leaves_the_state(action):
    env = DSREnv(GENERAL)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match="0 to 3"):
        env.step(action)
    assert data_equivalence(future(env), future(twin), exact=True)


@pytest.mark.parametrize(
    "actions", [[1, 4], [-1, 1], [1.0, 2.0], [1], [[1], [2]], np.array([1, 2**63], np.uint64)], ids=repr
)
def test_one_bad_action_in_a_batch_leaves_every_copy(actions):
    envs = gym.make_vec("DSR-v0", 2, scenario=GENERAL)
    envs.reset(seed=0)
    twins = copy.deepcopy(envs)
    with pytest.raises(ValueError, match="action"):
        envs.step(actions)
    assert data_equivalence(envs.step([1, 2]), twins.step([1, 2]), exact=True)


def test_a_batch_of_actions_may_change_its_layout_between_steps():
    plain = np.array([1, 3, 2])
    layouts = [np.broadcast_to(plain, 3), plain.astype(">i8"), plain.astype(np.uint8), np.repeat(plain, 2)[::2], plain]
    envs, twins = (gym.make_vec("DSR-v0", 3) for _ in range(2))
    envs.reset(seed=0)
    twins.reset(seed=0)
    for actions in layouts * 4:
        assert data_equivalence(envs.step(actions), twins.step(plain), exact=True)


def test_integers_of_any_kind_are_actions():
    results = []
    for action in (2, np.int8(2), np.uint64(2), np.array(2)):
        env = DSREnv()
        env.reset(seed=4)
        results.append(env.step(action)[0].tolist())
    assert results == results[:1] * 4


def test_a_step_needs_a_running_episode():
    env = DSREnv(GENERAL)
    for idle in (env, gym.make_vec("DSR-v0", 1)):
        with pytest.raises(ResetNeeded, match="before step"):
            idle.step(0)
    env.reset(seed=0)
    for _ in range(GENERAL.horizon):
        env.step(1)
    twin = copy.deepcopy(env)
    with pytest.raises(ResetNeeded, match="episode is over"):
        env.step(1)
    env.reset()
    twin.reset()
    assert data_equivalence(future(env), future(twin), exact=True)


def test_unknown_arguments_are_refused():
    with pytest.raises(TypeError, match="did you mean 'scenario'"):
        gym.make("DSR-v0", scenari="bistros")
    with pytest.raises(ValueError, match="did you mean 'expected'"):
        gym.make("DSR-v0", reward="expect")


def make(kind, **options):
    return DSREnv(**options) if kind == "single" else DSRVectorEnv(3, **options)


@pytest.mark.parametrize("kind", ["single", "vector"])
@pytest.mark.parametrize(("name", "value"), [("scenario", dsr_gym.load_scenario("clinics")), ("render_mode", "ansi")])
def test_what_an_environment_was_built_around_cannot_be_replaced(kind, name, value):
    env = make(kind)
    before = getattr(env, name)
    with pytest.raises(AttributeError, match=f"the {name} .* make a new one"):
        setattr(env, name, value)
    assert getattr(env, name) == before


def test_a_subclass_may_store_the_scenario_that_it_was_given():
    class Mine(DSREnv):
        def __init__(self, scenario):
            self.scenario = scenario
            super().__init__(scenario)
            self.scenario = scenario

    assert Mine("clinics").scenario == dsr_gym.load_scenario("clinics")


@pytest.mark.parametrize("kind", ["single", "vector"])
def test_an_assigned_generator_decides_all_later_draws(kind):
    def future(first_seed, generator_seed, reset):
        env = make(kind)
        if first_seed is not None:
            env.reset(seed=first_seed)
        env.np_random = np.random.default_rng(generator_seed)
        if reset:
            env.reset()
        return np.array([env.step(1 if kind == "single" else np.ones(3, int))[0] for _ in range(40)]).tolist()

    assert future(None, 5, True) == future(0, 5, True) == future(1, 5, True) != future(0, 6, True)
    assert future(0, 5, False) == future(1, 5, False) != future(0, 6, False)
    with pytest.raises(TypeError, match="Generator"):
        make(kind).np_random = 5
