"""The state that trainings share if they run in one process: thread pools, global generators, and earlier agents."""

import sys
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
from threadpoolctl import threadpool_limits

from dsr_bench.evaluation.policy_state import PolicyState
from dsr_gym.sb3_models.adapter import is_sb3_model
from dsr_gym.support.errors import MissingExtra
from dsr_gym.support.object_graph import has_base

# By id: each agent, or part of one, that a trainer has returned and that is still alive, with the digest of its state.
_returned_agents: dict[int, tuple[weakref.ref[object], int]] = {}


@contextmanager
def reserve_global_generators() -> Iterator[None]:
    """Keep the other threads of a Dask worker from running SB3 code, which draws from the global generators."""
    with ExitStack() as stack:
        if "torch" in sys.modules:
            with suppress(MissingExtra):
                from dsr_agents.torch_state import generators_reserved

                stack.enter_context(generators_reserved())
        yield


@contextmanager
def limit_to_one_thread() -> Iterator[None]:
    """Limit BLAS, OpenMP and torch to one thread, so that a seeded result does not depend on the number of jobs."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield


def check_new_agent(policy: object) -> None:
    """Raise `ValueError` if an earlier training returned this agent or its network, which has learned since."""
    attributes = getattr(policy, "__dict__", {}).values()
    for part in [policy, *filter(_is_trainable, attributes)]:
        digest = PolicyState(part).digest
        reference, earlier_digest = _returned_agents.get(id(part), (lambda: None, digest))
        if reference() is part and digest != earlier_digest:
            raise ValueError(
                f"the trainer returned the same {type(part).__name__} as in an earlier training, so it has had more "
                "than one budget; create the agent inside the trainer, or name the trainer as module:function"
            )
        # Some built-in types have no weak references.
        with suppress(TypeError):
            key = id(part)
            _returned_agents[key] = weakref.ref(part, lambda _, key=key: _returned_agents.pop(key, None)), digest  # type: ignore[misc]


def _is_trainable(value: object) -> bool:
    is_torch_object = has_base(value, "torch", "Module") or has_base(value, "torch", "Tensor")
    return isinstance(value, np.ndarray) or is_torch_object or is_sb3_model(value) or hasattr(value, "predict")
