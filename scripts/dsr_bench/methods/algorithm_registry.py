"""The built-in trainers and learners. `dsr --help` lists them, so this module imports nothing slow."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple


class EntryPoint(NamedTuple):
    """A built-in function. It is imported on demand, because torch takes seconds to import and may be absent."""

    module: str
    name: str
    needs_torch: bool = True

    def load(self) -> Callable[..., Any]:
        from dsr_bench.methods.stored_agents import require_train_extra

        if self.needs_torch:
            require_train_extra()
        return getattr(importlib.import_module(self.module), self.name)


TRAINERS = {
    "sb3-ppo": EntryPoint("dsr_bench.trainers.sb3", "train_ppo"),
    "sb3-a2c": EntryPoint("dsr_bench.trainers.sb3", "train_a2c"),
    "sb3-dqn": EntryPoint("dsr_bench.trainers.sb3", "train_dqn"),
    "ppo-counts": EntryPoint("dsr_bench.trainers.count_bonus", "train_ppo_with_count_bonus"),
    "service-values": EntryPoint("dsr_bench.trainers.service_values", "train_service_values"),
    "estimate-and-plan": EntryPoint("dsr_bench.trainers.model_based", "train_model_based", needs_torch=False),
}
LEARNERS = {
    "plug-in": EntryPoint("dsr_baselines", "plug_in", needs_torch=False),
    "thompson": EntryPoint("dsr_baselines", "thompson", needs_torch=False),
    "ppo": EntryPoint("dsr_agents.learners", "ppo"),
    "dqn": EntryPoint("dsr_agents.learners", "dqn"),
}
