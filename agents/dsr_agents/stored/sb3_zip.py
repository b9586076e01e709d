"""Loading a user's own stable-baselines3 model, with the statistics that it was trained under."""

import base64
import hashlib
import importlib
import importlib.util
import json
import math
import pickle
import re
import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import VecNormalize

from dsr_agents.stored.prepared_zip import stored_preparation
from dsr_agents.stored.run_folder import RunError
from dsr_agents.torch_state import generators_untouched
from dsr_baselines import NotApplicable
from dsr_gym import InputWarning, Scenario
from dsr_gym.sb3_models.adapted_model import AdaptedModel
from dsr_gym.sb3_models.from_spaces import Inputs, read_inputs
from dsr_gym.sb3_models.from_wrappers import check_raw_features, may_be_normalized
from dsr_gym.sb3_models.preparation import Preparation, are_plain
from dsr_gym.sb3_models.shared_model import SharedModel, TooManyServices, reads_services, trained_services
from dsr_gym.scenario.observations import ELAPSED_COLUMN
from dsr_gym.support.arrays import Array
from dsr_gym.support.option_names import option
from dsr_gym.support.wording import counted

STATISTICS = "vecnormalize.pkl"
_CHECKPOINT = re.compile(r"(?P<prefix>.*)_(?P<steps>\d+)_steps")
# Those of sb3-contrib's algorithms that take discrete actions.
_CONTRIB_MARKS = {
    "sb3_contrib.common.recurrent.policies": "RecurrentPPO",
    "sb3_contrib.common.maskable.policies": "MaskablePPO",
    "n_quantiles": "QRDQN",
    "cg_max_steps": "TRPO",
    "n_delta": "ARS",
}
_SYSTEM_INFO = "system_info.txt"
# The entries of a zip's `data` from which the network is built. SBX stores the network itself as `policy`.
_NETWORK_ENTRIES = ("policy", "policy_class", "policy_kwargs", "observation_space", "action_space")
_SCHEDULE_ENTRIES = ("learning_rate", "clip_range", "clip_range_vf", "delta_std")


class UnavailableSchedule(NamedTuple):
    """Replaces a schedule that another Python version pickled. The model can be evaluated, but not trained."""

    python_version: str

    def __call__(self, progress_remaining: float) -> float:
        # SB3 requests the initial value when it builds the optimizer.
        if progress_remaining == 1:
            return 0.0
        raise RunError(
            f"this model's training settings hold bytecode of Python {self.python_version} and were not loaded; to "
            "continue training, use that version, or the algorithm's own load with custom_objects"
        )


class ZipFacts(NamedTuple):
    """What a loaded zip tells of its model and its training."""

    algorithm: str
    seed: int | None
    # When its training began, in nanoseconds, which saves of one run share; 0 if it never did.
    started: float
    inputs: Inputs | None
    statistics_path: str | None
    # A digest of its parameters.
    weights: str | None
    # For a model behind `ObserveServices`, the most services that it was trained with.
    most_services: int | None


def load_zip(path: Path, playing: Scenario | None, allow_pickle: bool) -> Any:
    """Load a zip as a policy, adapted to the scenario and to the observations that it was trained on."""
    if not allow_pickle:
        raise RunError(f"loading {path} runs pickled code; if you trust it, give {option('allow_pickle', True)}")
    model = _load_model(path)
    if reads_services(model):
        return _shared_model(model, playing, path)
    inputs = read_inputs(model)
    if prepared := stored_preparation(path, playing):
        stored, n_services = prepared
        if playing:
            _require_services(n_services, playing)
        return AdaptedModel(model, stored, playing) if stored.is_needed else model
    if playing:
        _require_fit(model, inputs, playing)
    if inputs is None:
        return model
    normalizer, file = _find_statistics(model, inputs, path) or (None, None)
    preparation = Preparation(inputs.stages(playing, normalizer))
    return AdaptedModel(model, preparation, playing, normalizer, file) if preparation.is_needed else model


def _shared_model(model: Any, playing: Scenario | None, path: Path) -> SharedModel:
    try:
        check_raw_features(model)
    except ValueError as refusal:
        raise RunError(f"{path}: {refusal}") from None
    try:
        return SharedModel(model, playing)
    except TooManyServices as refusal:
        raise NotApplicable(str(refusal)) from None


def facts_of(loaded: Any) -> ZipFacts:
    """The facts about a policy that `load_zip` returned."""
    model = loaded.model if isinstance(loaded, AdaptedModel) else loaded
    return ZipFacts(
        algorithm=type(model).__name__,
        seed=model.seed,
        started=model.start_time,
        inputs=read_inputs(model),
        statistics_path=None if model is loaded else loaded.statistics_path,
        weights=_digest_of_weights(model.policy),
        most_services=trained_services(model) if isinstance(loaded, SharedModel) else None,
    )


def _digest_of_weights(policy: Any) -> str | None:
    # SBX keeps its weights outside torch.
    return hashlib.sha256(policy.parameters_to_vector().tobytes()).hexdigest() if list(policy.parameters()) else None


def _require_fit(model: Any, inputs: Inputs | None, playing: Scenario) -> None:
    """Raise `NotApplicable`, with the cause, unless the model can play this scenario."""
    if inputs is None or inputs.are_rescaled(playing):
        raise NotApplicable(
            f"this model takes observations in {model.observation_space!s:.90} and acts in {model.action_space!s:.40}; "
            "those are not DSR-v0's own, nor stacked ones. If a wrapper changed them, do the same in a module:factory"
        )
    _require_services(len(inputs.longest), playing)


def _require_services(n_services: int, playing: Scenario) -> None:
    if n_services != playing.n_services:
        raise NotApplicable(
            f"this model was trained with {counted(n_services, 'service')}, and {playing.name!r} has "
            f"{playing.n_services:,}; train one on this scenario"
        )


def _load_model(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            data = dict(json.loads(archive.read("data")))
            python_version = _read_python_version(archive)
    except (KeyError, ValueError, TypeError, zipfile.BadZipFile):
        raise RunError(f"{path} is not a model saved by stable-baselines3") from None
    algorithm = _algorithm(data, path)
    overrides = _build_bytecode_overrides(data, python_version, path)
    try:
        with generators_untouched(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Could not deserialize object")
            # With its seed left in, loading would reseed the global generators.
            model = algorithm.load(path, device="cpu", custom_objects={"seed": None} | overrides)
    except Exception as error:
        raise RunError(f"{path} cannot be loaded as {algorithm.__name__}: {error}; use a module:factory") from error
    model.seed = data["seed"] if isinstance(data.get("seed"), int) else None
    return model


def _read_python_version(archive: zipfile.ZipFile) -> str:
    """Return the major and minor version of the Python that saved a zip."""
    system_info = archive.read(_SYSTEM_INFO) if _SYSTEM_INFO in archive.namelist() else b""
    match = re.search(rb"Python: (\d+\.\d+)", system_info)
    return match[1].decode() if match else "(unknown version)"


def _build_bytecode_overrides(data: dict[str, Any], python_version: str, path: Path) -> dict[str, Any]:
    """Return `custom_objects` for the entries with bytecode of another Python version, which would crash this one."""
    current_version = f"{sys.version_info.major}.{sys.version_info.minor}"
    if python_version == current_version:
        return {}
    names = [name for name, entry in data.items() if _has_bytecode(entry)]
    if not names:
        return {}
    if required_names := [name for name in names if name in _NETWORK_ENTRIES]:
        raise RunError(
            f"{path} holds bytecode of Python {python_version} in {', '.join(required_names)}, which Python "
            f"{current_version} cannot run; load it with the version that saved it, or use a module:factory that "
            "passes those entries to the algorithm's load as custom_objects"
        )
    schedule = UnavailableSchedule(python_version)
    # Whichever entry is dropped, further training must fail rather than run with other settings.
    overrides: dict[str, Any] = {"learning_rate": schedule}
    for name in names:
        if name in _SCHEDULE_ENTRIES or name.endswith("_schedule"):
            overrides[name] = schedule
        else:
            overrides[name] = {} if name.endswith("_kwargs") else None
    return overrides


def _has_bytecode(entry: Any) -> bool:
    """Whether cloudpickle stored a function by value in this entry. It rebuilds the code with `types.CodeType`."""
    return isinstance(entry, dict) and b"CodeType" in base64.b64decode(entry.get(":serialized:", ""))


def _algorithm(data: dict[str, Any], path: Path) -> Any:
    """The class that loads a zip. A zip does not name its algorithm, but its settings and its policy's module tell."""
    policy = data.get("policy_class")
    policy_module = str(policy.get("__module__")) if isinstance(policy, dict) else ""
    marks = {*data, policy_module}
    if policy_module.startswith("sbx."):
        if importlib.util.find_spec("sbx") is None:
            raise RunError(f"{path} is a model of SBX; to load it, run: pip install sbx-rl")
        return getattr(importlib.import_module("sbx"), "DQN" if "exploration_fraction" in data else "PPO")
    for mark, name in _CONTRIB_MARKS.items():
        if mark in marks:
            if importlib.util.find_spec("sb3_contrib") is None:
                raise RunError(f"{path} is a model of sb3-contrib's {name}; to load it, run: pip install sb3-contrib")
            return getattr(importlib.import_module("sb3_contrib"), name)
    if "exploration_fraction" in data:
        return DQN
    return PPO if "clip_range" in data else A2C


def _find_statistics(model: Any, inputs: Inputs, path: Path) -> tuple[VecNormalize, str] | None:
    """The statistics that a model was trained under, and their file; None if it takes plain observations.

    A zip does not say how it was trained, but the last observations that it kept do.
    """
    seen = model._last_obs
    if seen is not None and are_plain(inputs.plain_parts(seen, inputs.frames)):
        return None
    found = {file: _load_statistics(file) for file in _statistics_files(path)}
    fitting = {file: normalizer for file, normalizer in found.items() if _fits(normalizer, model, inputs)}
    for file, normalizer in fitting.items():
        # A checkpoint's statistics are a step ahead of it, and known by their name.
        if file == _checkpoint_statistics(path) or (seen is not None and _explains(normalizer, seen, inputs)):
            return normalizer, str(file)
    if fitting:
        file, normalizer = next(iter(fitting.items()))
        # The Zoo's best model, for one, is played with the statistics from the end of training.
        message = f"applying {file}, though nothing shows that it was saved with {path}; check that it is of that run"
        warnings.warn(message, InputWarning, stacklevel=2)
        return normalizer, str(file)
    if seen is not None:
        lacking = f"{next(iter(found))} is not for these observations" if found else f"no {STATISTICS} lies beside it"
        raise RunError(
            f"{path} was trained on changed observations, as under VecNormalize, and {lacking}; save the "
            f'statistics there with env.save("{STATISTICS}"), or use a module:factory'
        )
    if may_be_normalized(model) and not found:
        message = f"{path} does not show what it was trained on; it gets plain observations, for want of a {STATISTICS}"
        warnings.warn(message, InputWarning, stacklevel=2)
    return None


def _fits(normalizer: VecNormalize, model: Any, inputs: Inputs) -> bool:
    """Whether these statistics fit the model's observations, or one frame: the Zoo normalises before it stacks."""
    frame_shape = (math.prod(model.observation_space.shape) // inputs.frames,)
    of_one_frame = inputs.frames > 1 and normalizer.observation_space.shape == frame_shape
    return normalizer.norm_obs and (of_one_frame or normalizer.observation_space == model.observation_space)


def checkpoint_steps(path: Path) -> str | None:
    """The number in the name that SB3's `CheckpointCallback` gives a zip."""
    name = _CHECKPOINT.fullmatch(path.stem)
    return name["steps"] if name else None


def _statistics_files(path: Path) -> list[Path]:
    """The files that may hold a zip's statistics, the most specific first.

    They are where SB3's `CheckpointCallback`, the Zoo and SB3's examples put them.
    """
    folder = path.parent
    places = []
    if checkpoint := _checkpoint_statistics(path):
        places.append(checkpoint)
    places.append(folder / path.stem / STATISTICS)
    # The Zoo's run folder is ENV_NUMBER, and holds the statistics in a folder ENV.
    run_name = folder.resolve().name
    places += [folder / run_name[: match.start()] / STATISTICS for match in re.finditer(r"(?<=.)_\d", run_name)]
    places += [folder / STATISTICS, folder / "vec_normalize.pkl"]
    return [place for place in dict.fromkeys(places) if place.is_file()]


def _checkpoint_statistics(path: Path) -> Path | None:
    name = _CHECKPOINT.fullmatch(path.stem)
    return path.with_name(f"{name['prefix']}_vecnormalize_{name['steps']}_steps.pkl") if name else None


def _load_statistics(file: Path) -> VecNormalize:
    try:
        normalizer = pickle.loads(file.read_bytes())
    except Exception as error:
        raise RunError(f"{file} cannot be loaded: {type(error).__name__}: {error}") from error
    if not isinstance(normalizer, VecNormalize):
        raise RunError(f"{file} was not saved by VecNormalize")
    return normalizer


def _explains(normalizer: VecNormalize, seen: Array, inputs: Inputs) -> bool:
    """Whether these very statistics turn whole queue lengths into what the model saw last."""
    frames = inputs.frames
    if normalizer.observation_space.shape != seen.shape[1:]:
        seen = seen.reshape(len(seen), frames, -1)[:, -1]
        frames = 1
    plain: Any = normalizer.unnormalize_obs(seen)
    whole = np.isclose(plain, plain.round(), rtol=1e-5, atol=1e-4)
    clipped = np.abs(seen) >= normalizer.clip_obs
    explained = inputs.plain_parts(whole | clipped, frames)
    return bool(np.delete(explained, ELAPSED_COLUMN, axis=1).all())
