"""What a policy is."""

import inspect
from typing import Any, Protocol

from dsr_gym.support.arrays import Array
from dsr_gym.support.object_graph import is_user_module


class Policy(Protocol):
    """Anything with stable-baselines3's `predict`, for one observation or a batch."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Array | None = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Choose the service to recommend, from 1, or 0 for none.

        Args:
            observation: one observation of shape (n + 2,), or a batch of shape (batch, n + 2).
            state: what the last call returned; None at first.
            episode_start: a bool for each environment, true in its first period.
            deterministic: whether an agent takes its best action, or samples one.

        Returns:
            The action, or an integer array with one for each environment; and the next `state`, which may be None.
            The array may be of NumPy, torch or JAX.
        """


def check_policy(policy: object) -> None:
    """Raise `TypeError` unless `policy` has a `predict` method that accepts the arguments of `Policy.predict`."""
    predict = getattr(policy, "predict", None)
    if isinstance(policy, type) or not callable(predict):
        raise TypeError(f"a policy is an object with a predict method, not {policy!r:.60}")
    # A library's decorator, such as `torch.no_grad`, forwards all arguments. A user's may adapt them.
    is_user_function = is_user_module(getattr(predict, "__globals__", {}))
    try:
        signature = inspect.signature(predict, follow_wrapped=not is_user_function)
    except (TypeError, ValueError):
        # A compiled function may have no signature.
        return
    try:
        signature.bind(None, state=None, episode_start=None, deterministic=True)
    except TypeError as error:
        raise TypeError(
            f"{type(policy).__name__}.predict({', '.join(signature.parameters)}) has the wrong signature ({error}); "
            "expected predict(observation, state=None, episode_start=None, deterministic=True), returning "
            "(actions, state) with one integer action per row of observation. Wrap it in a class with that method"
        ) from None
