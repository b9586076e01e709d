"""Policies with their own `predict` that hold an SB3 model."""

import functools
import threading

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import dsr_agents
from dsr_agents import VecObserveScenario, VecObserveServices, apply_wrappers, make_vec_env
from dsr_gym import DSREnv, evaluate, load_scenario

pytestmark = pytest.mark.filterwarnings("error::dsr_gym.InputWarning")


class Delegate:
    def __init__(self, model):
        self.model = model

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.model.predict(observation, deterministic=deterministic)[0], None


class GlobalReader:
    def predict(self, observation, **options):
        return model.predict(observation, **options)


model = None


def train_model(env, algorithm=PPO, policy="MlpPolicy"):
    return algorithm(policy, env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(1)


def get_returns(policy):
    # 80 episodes are evaluated in batches of 4.
    return evaluate(policy, "bistros", 80).returns.tolist()


@pytest.fixture(scope="module")
def normalized_model():
    return train_model(VecNormalize(make_vec_env("bistros", 4)))


def hold_in_closure(model):
    class Policy:
        def predict(self, observation, **options):
            return model.predict(observation, **options)

    return Policy()


def hold_in_class_attribute(model):
    return type("Policy", (Delegate,), {"model": model, "__init__": lambda self: None})()


def hold_in_default_argument(model):
    class Policy:
        def predict(self, observation, model=model, **options):
            return model.predict(observation, **options)

    return Policy()


def hold_in_cached_function(model):
    get_model = functools.cache(lambda: model)

    class Policy:
        def predict(self, observation, **options):
            return get_model().predict(observation, **options)

    return Policy()


def hold_outside_pickled_state(model):
    return type("Policy", (Delegate,), {"__getstate__": lambda self: {}})(model)


def hold_after_deeply_nested_attribute(model):
    policy = Delegate.__new__(Delegate)
    policy.lock = threading.Lock()
    policy.tree = functools.reduce(lambda child, _: [child], range(2000), [])
    policy.model = model
    return policy


@pytest.mark.parametrize(
    "hold",
    [
        Delegate,
        hold_in_closure,
        hold_in_class_attribute,
        hold_in_default_argument,
        hold_in_cached_function,
        hold_outside_pickled_state,
        hold_after_deeply_nested_attribute,
    ],
)
def test_a_held_model_that_needs_wrappers_is_an_error_with_both_remedies(normalized_model, hold):
    with pytest.raises(ValueError, match=r"under VecNormalize.*apply_wrappers\(model\).*applies_wrappers = True"):
        get_returns(hold(normalized_model))


def test_a_global_model_counts_only_if_the_policy_reads_it(normalized_model, monkeypatch):
    monkeypatch.setitem(globals(), "model", normalized_model)
    with pytest.raises(ValueError, match="under VecNormalize"):
        get_returns(GlobalReader())
    plain_model = train_model(make_vec_env("bistros", 4))
    assert get_returns(Delegate(plain_model)) == get_returns(plain_model)


def test_a_subclass_that_overrides_predict_needs_apply_wrappers():
    class Subclass(PPO):
        def predict(self, *args, **kwargs):
            return super().predict(*args, **kwargs)

    env = VecNormalize(make_vec_env("bistros", 4))
    with pytest.raises(ValueError, match="Subclass has its own predict"):
        get_returns(subclass_model := train_model(env, Subclass))
    adapted_returns = get_returns(apply_wrappers(subclass_model))
    subclass_model.__class__ = PPO
    assert adapted_returns == get_returns(subclass_model)


def test_an_unsupported_wrapper_requires_the_declaration():
    model = train_model(gym.wrappers.TransformAction(DSREnv(), lambda action: 4 - action, None))
    with pytest.raises(ValueError, match="unsupported wrapper: TransformAction"):
        apply_wrappers(model)
    policy = Delegate(model)
    with pytest.raises(ValueError, match="unsupported wrapper: TransformAction"):
        get_returns(policy)
    policy.applies_wrappers = True
    assert get_returns(Delegate(policy)) == get_returns(model.policy)


@pytest.mark.parametrize(
    "make_env",
    [
        lambda: VecFrameStack(VecNormalize(make_vec_env("bistros", 4)), 3),
        # A batch of 4 plain observations has the shape of one such stack.
        lambda: gym.wrappers.FrameStackObservation(DSREnv(), 4),
    ],
)
def test_apply_wrappers_reproduces_the_models_score_without_a_scenario(make_env):
    model = train_model(make_env())

    class Policy(Delegate):
        def __init__(self):
            self.model = apply_wrappers(model)

    assert get_returns(Policy()) == get_returns(model)


@pytest.mark.parametrize(
    ("wrapper", "policy"), [(VecObserveScenario, "MlpPolicy"), (VecObserveServices, "MultiInputPolicy")]
)
def test_apply_wrappers_requires_the_scenario_that_a_model_observes(wrapper, policy):
    model = train_model(wrapper(make_vec_env("bistros", 4)), policy=policy)
    with pytest.raises(ValueError, match=r"apply_wrappers\(model, scenario\)"):
        apply_wrappers(model)
    assert get_returns(Delegate(apply_wrappers(model, "bistros"))) == get_returns(model)


def test_apply_wrappers_rejects_a_network(normalized_model):
    with pytest.raises(TypeError, match="got ActorCriticPolicy"):
        apply_wrappers(normalized_model.policy)


def test_a_loaded_model_needs_no_declaration(normalized_model, tmp_path):
    normalized_model.save(tmp_path / "model.zip")
    normalized_model.env.save(tmp_path / "vecnormalize.pkl")
    loaded = dsr_agents.load(tmp_path / "model.zip", load_scenario("bistros"), allow_pickle=True)
    np.testing.assert_equal(get_returns(Delegate(loaded)), get_returns(normalized_model))
