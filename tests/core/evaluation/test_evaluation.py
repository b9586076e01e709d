import functools
import tracemalloc

import numpy as np
import pytest

import oracle
from dsr_baselines import Greedy, Random, ShortestWait
from dsr_gym import DSREnv, evaluate
from dsr_gym.environments.vector import DSRVectorEnv
from dsr_gym.simulation.seed_ranges import Purpose, derive_seed
from examples import GENERAL, REFERENCE, RISING, SMALL, scenario


@pytest.mark.parametrize("reward", ["expected", "net", "completion"])
@pytest.mark.parametrize("case", [GENERAL, RISING], ids=["general", "rising"])
def test_the_mean_is_the_exact_value(case, reward):
    policy = ShortestWait(case)
    oracle.assert_mean(evaluate(policy, case, 100_000, reward=reward), oracle.policy_value(case, policy))


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_greedy_earns_its_reference_value(name):
    oracle.assert_mean(evaluate(Greedy(name), name, 50_000), REFERENCE[name][2])


def test_an_episode_depends_on_the_seed_and_its_number_alone():
    few, many, other = (
        evaluate(Greedy("bistros"), "bistros", n, seed).returns for n, seed in ((50, 0), (5000, 0), (50, 1))
    )
    np.testing.assert_array_equal(few, many[:50])
    assert len(set(many)) > 4990
    assert not set(other) & set(many)


def test_purposes_have_seeds_far_apart():
    firsts = sorted(derive_seed(seed, purpose) for seed in range(50) for purpose in Purpose)
    assert min(np.diff(firsts)) > 10**12


@pytest.mark.slow
def test_memory_does_not_grow_with_episodes_times_periods():
    case = scenario((1, 0.5, 0.5), horizon=500)
    policy = Greedy(case)
    evaluate(policy, case, 2)
    tracemalloc.start()
    evaluate(policy, case, 20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 500 / 5


class Answering:
    def __init__(self, answer):
        self.answer = answer

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.answer(len(observation))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda n: (np.full(n, 5), None), "out of range"),
        (lambda n: (np.ones(n), None), "must be integers"),
        (lambda n: (1, None), "shape"),
        (lambda n: np.ones(n, int), r"\(actions, state\)"),
    ],
)
def test_a_wrong_answer_is_explained(answer, message):
    with pytest.raises(ValueError, match=message):
        evaluate(Answering(answer), "bistros", 10)


def convert_to_torch(actions):
    torch = pytest.importorskip("torch")
    logits = torch.eye(5, requires_grad=True)[torch.as_tensor(actions)]
    return logits.argmax(dim=-1)


def convert_to_device_tensor(actions):
    torch = pytest.importorskip("torch")

    class DeviceTensor(torch.Tensor):
        """Like a CUDA tensor, it must be moved to the CPU before NumPy can read it."""

        def __array__(self, *args, **kwargs):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    return torch.as_tensor(actions).as_subclass(DeviceTensor)


def convert_to_jax(actions):
    return pytest.importorskip("jax.numpy").asarray(actions)


@pytest.mark.slow
@pytest.mark.parametrize("convert", [convert_to_torch, convert_to_device_tensor, convert_to_jax])
def test_actions_may_be_tensors(convert):
    def collect_rewards(convert):
        single_env, vector_env = DSREnv(), DSRVectorEnv(num_envs=3)
        single_env.reset(seed=0)
        vector_env.reset(seed=0)
        policy = Answering(lambda n: (convert(np.arange(n) % 4 + 1), None))
        return (
            evaluate(policy, "bistros", 10).returns,
            [single_env.step(convert(np.int64(2)))[1] for _ in range(20)],
            [vector_env.step(convert(np.arange(3)))[1] for _ in range(20)],
        )

    np.testing.assert_equal(collect_rewards(convert), collect_rewards(lambda actions: actions))


@pytest.mark.slow
def test_a_float_tensor_that_requires_gradients_is_rejected_like_a_float_array():
    torch = pytest.importorskip("torch")
    with pytest.raises(ValueError, match="must be integers"):
        evaluate(Answering(lambda n: (torch.ones(n, requires_grad=True), None)), "bistros", 10)


def test_a_wrong_predict_signature_is_explained_unless_a_decorator_adapts_it():
    class BatchOnly:
        def predict(self, x):
            return np.ones(len(x), int)

    class Decorated:
        @functools.wraps(BatchOnly.predict)
        def predict(self, x, **options):
            return BatchOnly.predict(self, x), None

    with pytest.raises(TypeError, match=r"BatchOnly.predict\(x\).*episode_start=None.*\(actions, state\)"):
        evaluate(BatchOnly(), "bistros", 10)
    assert evaluate(Decorated(), "bistros", 10).mean > 0


def test_shortest_wait_weighs_queues_by_speed():
    case = scenario((1, 1, 0.1), (1, 1, 0.5), (1, 1, 0.3))
    queues = [(0, 0, 0), (1, 4, 4), (1, 6, 4), (1, 1, 0)]
    assert ShortestWait(case).predict([oracle.observation(case, 0, q) for q in queues])[0].tolist() == [2, 2, 1, 3]


def test_random_is_uniform_even_when_asked_to_be_deterministic():
    actions, _ = Random("bistros").predict(np.zeros((20_000, 6)), deterministic=True)
    oracle.assert_distribution(actions.tolist(), dict.fromkeys(range(1, 5), 0.25))


@pytest.mark.parametrize(
    "bad", [[0] * 5, [-1, 0, 0, 0, 0, 0], [0.5, 0, 0, 0, 0, 0], [0, 0, 0, 0, 2, 0], [np.nan] * 6, "text"]
)
def test_a_policy_refuses_what_is_no_observation(bad):
    with pytest.raises(ValueError, match=r"for 4 services|not an observation"):
        Greedy("bistros").predict(bad)
