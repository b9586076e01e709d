"""A stable-baselines3 zip that also holds what its model was trained under. SB3 itself loads it as any other."""

import io
import pickle
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from dsr_agents.stored.run_folder import RunError
from dsr_gym import Scenario
from dsr_gym.sb3_models.from_spaces import append_scenario
from dsr_gym.sb3_models.preparation import Preparation, Stack, Stage, reshape_batch

FORMAT = 1
_MEMBER = "dsr-preparation.pickle"


def as_prepared_zip(model: Any, preparation: Preparation, n_services: int) -> bytes:
    """The content of the zip. Its stages are stored as plain data, so that our own modules can move."""
    content = io.BytesIO()
    model.save(content)
    stored = {
        "format": FORMAT,
        "n_services": n_services,
        "stages": list(map(_as_data, preparation.stages)),
        "actions": preparation.actions,
    }
    with zipfile.ZipFile(content, "a") as archive:
        archive.writestr(_MEMBER, cloudpickle.dumps(stored))
    return content.getvalue()


def is_prepared(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return _MEMBER in archive.namelist()


def stored_preparation(path: Path, playing: Scenario | None) -> tuple[Preparation, int] | None:
    """The preparation in a zip that is trusted, and the number of services that it is for; None if it has none."""
    if not is_prepared(path):
        return None
    with zipfile.ZipFile(path) as archive:
        try:
            stored = pickle.loads(archive.read(_MEMBER))
        except Exception as error:
            raise RunError(f"the wrappers in {path} cannot be loaded: {type(error).__name__}: {error}") from error
    if stored["format"] > FORMAT:
        raise RunError(f"{path}: format {stored['format']} is newer than this dsr-gym reads ({FORMAT}); upgrade it")
    stages = tuple(_from_data(kind, value, playing) for kind, value in stored["stages"])
    return Preparation(stages, stored["actions"]), stored["n_services"]


def _as_data(stage: Stage) -> tuple[str, Any]:
    if isinstance(stage, Stack):
        return "stack", stage._asdict()
    if isinstance(stage, partial):
        return ("scenario", None) if stage.func is append_scenario else ("reshape", stage.keywords["shape"])
    # A `VecNormalize` is pickled without its environment.
    return "normalise", stage.__self__  # type: ignore[attr-defined]


def _from_data(kind: str, value: Any, playing: Scenario | None) -> Stage:
    if kind == "stack":
        return Stack(**value)
    if kind == "scenario":
        return partial(append_scenario, playing)
    return partial(reshape_batch, shape=value) if kind == "reshape" else value.normalize_obs
