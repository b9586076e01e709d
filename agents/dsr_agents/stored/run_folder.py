"""The run folder: its files, and the record of what was asked for."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from dsr_agents.hyperparameters import Hyperparameters, hyperparameters_for
from dsr_gym import Scenario
from dsr_gym.support import limits
from dsr_gym.support.safe_writing import write_atomically
from dsr_gym.support.stored_records import load_record

# Format 2 adds the kind "stock" and the reward "regret". Format 3 adds a list of scenarios, and 4 `sees_crowds`.
# Format 5 adds `handles_many_services`.
FORMAT = 5
RECORD = "run.json"
SCENARIO = "scenario.json"
WEIGHTS = "policy.safetensors"
CHECKPOINT = "checkpoint.safetensors"
LOG = "progress.csv"
CURVE = "curve.png"
TENSORBOARD = "tensorboard"
LOCK = ".lock"
LIST = "scenarios.jsonl"
FILES = (RECORD, SCENARIO, LIST, WEIGHTS, CHECKPOINT, LOG, CURVE)
_MOST_RECORD_BYTES = 2**20

Kind = Literal["plain", "guided", "general", "stock"]


class RunError(ValueError):
    """A run folder cannot be used as asked."""


class RunRecord(BaseModel):
    """The content of run.json. `scenario` and `fingerprint` are None for a general agent.

    `list_fingerprint` is set if that agent trains on a list of scenarios, and not on random ones.
    """

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    format: int = FORMAT
    kind: Kind
    algo: str
    scenario: str | None
    fingerprint: str | None
    seed: int = Field(ge=0)
    steps: int = Field(ge=1)
    hyperparameters: dict[str, Any]
    levels: list[Annotated[int, Field(ge=1, le=2 * limits.MAX_QUEUE)]] = Field(max_length=64)
    command: str
    versions: dict[str, str]
    steps_done: int = Field(default=0, ge=0)
    seconds: float = Field(default=0, ge=0)
    weights_from_step: int = Field(default=0, ge=0)
    list_fingerprint: str | None = None

    @property
    def settings(self) -> Hyperparameters:
        return hyperparameters_for(self.algo, self.hyperparameters)

    @property
    def reward(self) -> str:
        """What the agent learns from. In format 1, a guided one learns from regret whatever its settings say."""
        return "regret" if self.format == 1 and self.kind == "guided" else self.settings.reward

    @property
    def sees_crowds(self) -> bool:
        """Whether a general agent has features for curves that rise, and such curves among its random scenarios."""
        return self.format >= 4

    @property
    def handles_many_services(self) -> bool:
        """Whether a general agent's shortlist has places for empty services, and its random scenarios long ones."""
        return self.format >= 5

    @property
    def label(self) -> str:
        return self.algo if self.kind == "plain" else f"{self.algo}-{self.kind}"

    def write(self, folder: Path) -> None:
        record = self.model_dump(exclude=None if self.list_fingerprint else {"list_fingerprint"})
        write_atomically(folder / RECORD, json.dumps(record, indent=2, ensure_ascii=False) + "\n")


def fingerprint_of(listed: Sequence[Scenario]) -> str | None:
    """One digest of the scenarios in their order; None if there are none."""
    joined = "".join(scenario.fingerprint for scenario in listed)
    return hashlib.sha256(joined.encode()).hexdigest() if listed else None


def write_list(folder: Path, listed: Sequence[Scenario]) -> None:
    write_atomically(folder / LIST, "".join(json.dumps(scenario.to_dict()) + "\n" for scenario in listed))


def read_list(folder: Path, run: RunRecord) -> list[Scenario]:
    """The scenarios that the run trains on, checked against its record; empty if it has no list."""
    if run.list_fingerprint is None:
        return []
    with suppress(OSError, ValueError):
        listed = [Scenario.from_dict(json.loads(line)) for line in (folder / LIST).read_bytes().splitlines()]
        if fingerprint_of(listed) == run.list_fingerprint:
            return listed
    raise RunError(f"{folder / LIST} does not hold the scenarios that this run was trained on")


def runs_in(folder: Path) -> list[Path]:
    """The folder itself if it is a run, and otherwise the runs directly inside it."""
    records = list(folder.glob(RECORD)) or sorted(folder.glob(f"*/{RECORD}"))
    return [record.parent for record in records]


def read_run(folder: Path) -> RunRecord:
    path = folder / RECORD
    if not path.is_file():
        raise RunError(f"{folder} is not a run folder: it has no {RECORD}")
    try:
        run = load_record(path, RunRecord, FORMAT, most_bytes=_MOST_RECORD_BYTES)
    except ValueError as error:
        raise RunError(str(error)) from None
    try:
        hyperparameters_for(run.algo, run.hyperparameters)
    except ValueError as error:
        raise RunError(f"{path}: {error}") from None
    if run.levels != sorted(set(run.levels)) or (run.kind != "general" and not run.levels):
        raise RunError(f"{path}: levels must be rising queue lengths")
    return run
