"""Everything that training needs to go on exactly where it was, as tensors in one file."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dsr_agents.stored.run_folder import RunError
from dsr_agents.stored.tensor_files import read_tensors, write_tensors

_COUNTERS = ("num_timesteps", "_n_updates", "_current_progress_remaining", "_n_calls", "exploration_rate")
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones")


@dataclass
class ValidationHistory:
    """The validations so far, and the weights that did best in them."""

    rows: list[dict[str, float]] = field(default_factory=list)
    best: dict[str, Tensor] = field(default_factory=dict)
    seconds: float = 0.0

    @property
    def best_row(self) -> dict[str, float]:
        """The validation with the highest mean; among equals, the latest."""
        return max(reversed(self.rows), key=lambda row: row["validation_mean"])


def save_checkpoint(path: Path, model: Any, history: ValidationHistory) -> None:
    """Save the state of a training. `model` is one of SB3's, between a training update and the next rollout."""
    groups: dict[str, dict[str, Any]] = {
        "policy": model.policy.state_dict(),
        "best": history.best,
        "env": model.env.snapshot(),
        "last": {"observations": model._last_obs, "starts": model._last_episode_starts},
        "random": {"torch": torch.get_rng_state()},
    }
    for number, state in model.policy.optimizer.state_dict()["state"].items():
        groups[f"optimiser {number}"] = state
    notes = {
        "rows": history.rows,
        "seconds": history.seconds,
        "counters": {name: getattr(model, name) for name in _COUNTERS if hasattr(model, name)},
        # SB3 shuffles and explores with NumPy's global generator.
        "numpy": np.random.get_state(legacy=False),  # noqa: NPY002
        "actions": model.action_space.np_random.bit_generator.state,
    }
    if buffer := getattr(model, "replay_buffer", None):
        groups["replay"] = {name: getattr(buffer, name)[: buffer.size()] for name in _REPLAY}
        notes["replay"] = buffer.pos, buffer.full
    text = json.dumps(notes, default=lambda array: array.tolist())
    groups["notes"] = {"json": np.frombuffer(text.encode(), np.uint8).copy()}
    tensors = {
        f"{group}/{key}": torch.as_tensor(part) for group, parts in groups.items() for key, part in parts.items()
    }
    write_tensors(path, tensors)


def load_checkpoint(path: Path, model: Any) -> ValidationHistory:
    """Put a saved state back into `model` and the global generators, and return the validations so far."""
    groups: dict[str, dict[str, Tensor]] = {}
    for name, tensor in read_tensors(path).items():
        group, _, key = name.partition("/")
        groups.setdefault(group, {})[key] = tensor
    try:
        return _restore(groups, model)
    except (KeyError, ValueError, RuntimeError, TypeError) as error:
        raise RunError(f"{path} does not belong to this run: {str(error).splitlines()[0]}") from None


def _restore(groups: dict[str, dict[str, Tensor]], model: Any) -> ValidationHistory:
    notes = json.loads(groups["notes"]["json"].numpy().tobytes())
    model.policy.load_state_dict(groups["policy"])
    optimiser = model.policy.optimizer
    moments = {int(name.split()[1]): state for name, state in groups.items() if name.startswith("optimiser ")}
    optimiser.load_state_dict({**optimiser.state_dict(), "state": moments})
    for parameter, state in optimiser.state.items():
        if not parameter.shape == state["exp_avg"].shape == state["exp_avg_sq"].shape:
            raise ValueError("the optimiser's state has the wrong shape")
    model.env.restore({key: part.numpy() for key, part in groups["env"].items()})
    model._last_obs = groups["last"]["observations"].numpy()
    model._last_episode_starts = groups["last"]["starts"].numpy()
    vars(model).update({name: notes["counters"][name] for name in _COUNTERS if hasattr(model, name)})
    if buffer := getattr(model, "replay_buffer", None):
        buffer.pos, buffer.full = notes["replay"]
        for name in _REPLAY:
            getattr(buffer, name)[: buffer.size()] = groups["replay"][name].numpy()
    torch.set_rng_state(groups["random"]["torch"])
    np.random.set_state(notes["numpy"])  # noqa: NPY002
    model.action_space.np_random.bit_generator.state = notes["actions"]
    return ValidationHistory(rows=notes["rows"], best=groups["best"], seconds=notes["seconds"])
