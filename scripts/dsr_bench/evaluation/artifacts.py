"""Adding our files to a training's directory, without replacing any of the trainer's own."""

import io
import pickle
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from dsr_bench.methods.importing import list_user_modules
from dsr_bench.methods.pickling import pickle_by_value
from dsr_bench.methods.training_record import MODEL_FILE
from dsr_gym import InputWarning, Policy
from dsr_gym.sb3_models.adapted_model import AdaptedModel
from dsr_gym.sb3_models.adapter import find_sb3_objects, has_library_predict, is_sb3_model
from dsr_gym.sb3_models.preparation import Preparation
from dsr_gym.support.safe_writing import numbered, write_atomically

_UNEVALUATED_MODEL_FILE = "unevaluated-model.zip"
_MOVED_FILES_DIRECTORY = "by-trainer"


def add_files(directory: Path, files: Mapping[str, bytes]) -> None:
    """Write `files`, by relative path. A file or directory of the trainer's with such a name moves aside first."""
    move_conflicting_files(directory, files)
    for name, content in files.items():
        write_atomically(directory / name, content)


def move_conflicting_files(directory: Path, names: Iterable[str]) -> None:
    # Some file systems ignore letter case.
    top_level_names = {PurePosixPath(name).parts[0].lower() for name in names}
    for path in list(directory.glob("*")):
        if path.name.lower() in top_level_names:
            (directory / _MOVED_FILES_DIRECTORY).mkdir(exist_ok=True)
            candidates = numbered(directory / _MOVED_FILES_DIRECTORY / path.name)
            path.rename(next(candidate for candidate in candidates if not candidate.exists()))


def save_model(policy: Policy, directory: Path, n_services: int) -> bool:
    """Save an SB3 model with its wrappers, and return whether `policy` is one that could be saved."""
    model: Any = policy.model if isinstance(policy, AdaptedModel) else policy
    if not is_sb3_model(model):
        return False
    if not has_library_predict(model):
        return _warn_not_saved("it has a predict of its own, which a zip cannot hold")
    preparation = policy.preparation if isinstance(policy, AdaptedModel) else Preparation()
    try:
        files = _serialize_model(model, preparation, n_services)
    except Exception as error:
        # Pickling runs users' code, which can raise anything. That must not cost the score.
        return _warn_not_saved(f"{type(error).__name__}: {error}")
    try:
        add_files(directory, files)
    except OSError as error:
        # The disk may be full, and the temporary directory may be on another one.
        fallback_directory = Path(tempfile.mkdtemp(prefix=f"{directory.name}-"))
        add_files(fallback_directory, files)
        raise OSError(
            f"cannot save the model in {directory} ({error.strerror}); it is in {fallback_directory}"
        ) from None
    return True


def save_unevaluated_model(policy: object, directory: Path) -> None:
    """Save the SB3 model of a policy that was refused, so that its training is not lost."""
    # The refusal is the error to report.
    with suppress(Exception):
        model = next(filter(is_sb3_model, find_sb3_objects(policy)))
        content = io.BytesIO()
        model.save(content)
        add_files(directory, {_UNEVALUATED_MODEL_FILE: content.getvalue()} | _serialize_statistics(model))


def _serialize_model(model: Any, preparation: Preparation, n_services: int) -> dict[str, bytes]:
    from dsr_agents.stored.prepared_zip import as_prepared_zip

    # A user's own network must load even if its module is missing, or has been edited since.
    with pickle_by_value(list_user_modules()):
        return {MODEL_FILE: as_prepared_zip(model, preparation, n_services)} | _serialize_statistics(model)


def _serialize_statistics(model: Any) -> dict[str, bytes]:
    from dsr_agents.stored.sb3_zip import STATISTICS

    normalizer = model.get_vec_normalize_env()
    return {STATISTICS: pickle.dumps(normalizer)} if normalizer else {}


def _warn_not_saved(reason: str) -> bool:
    warnings.warn(f"the returned model was not saved: {reason}", InputWarning, stacklevel=2)
    return False
