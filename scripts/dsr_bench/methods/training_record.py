"""The file training.json in a training's directory."""

from pathlib import Path

from pydantic import BaseModel

from dsr_gym.support.stored_records import load_record

# Format 2 adds `run_id` and `source_digest`.
FORMAT = 2
RECORD_FILE = "training.json"
MODEL_FILE = "model.zip"


class TrainingRecord(BaseModel):
    """The configuration and the outcome of one training.

    Attributes:
        policy: the label of its row.
        trainer, settings: the function, and its keyword arguments as they would be typed between the brackets.
        access: the information that the trainer had.
        scenario, scenario_hash: the scenario's name and fingerprint.
        steps, steps_used: the budget, and the steps that it took.
        seed: the index of the training seed.
        status, note: as in its row.
        has_model: whether model.zip is the policy that it returned.
        versions: the versions of dsr-gym, Python and the libraries that it imported.
        command: the command that repeats the row; empty for a function that was passed from Python.
        run_id: `task.run_id`.
        source_digest: a digest of the trainer's code.
    """

    format: int = FORMAT
    policy: str
    trainer: str
    settings: str
    access: str
    scenario: str
    scenario_hash: str
    steps: int
    steps_used: int | None
    seed: int
    status: str
    note: str
    has_model: bool
    versions: dict[str, str]
    command: str
    run_id: str = ""
    source_digest: str = ""


def read_training_record(directory: Path) -> TrainingRecord | None:
    """Read the record of a training's directory; None for any other, whose training.json may be another program's."""
    path = directory / RECORD_FILE
    if not path.is_file() or b'"scenario_hash"' not in path.read_bytes():
        return None
    return load_record(path, TrainingRecord, FORMAT)
