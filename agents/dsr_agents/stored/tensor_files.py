"""Weights and checkpoints on disk, in a format that runs no code."""

from pathlib import Path

import safetensors.torch
from torch import Tensor

from dsr_agents.stored.run_folder import RunError
from dsr_gym.support.safe_writing import write_atomically


def write_tensors(path: Path, tensors: dict[str, Tensor]) -> None:
    write_atomically(path, safetensors.torch.save({key: value.contiguous() for key, value in tensors.items()}))


def read_tensors(path: Path) -> dict[str, Tensor]:
    try:
        return safetensors.torch.load(path.read_bytes())
    except OSError as error:
        raise RunError(f"{path} cannot be read: {error.strerror}") from None
    except safetensors.SafetensorError as error:
        raise RunError(f"{path} is damaged: {error}") from None
