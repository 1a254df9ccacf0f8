"""`<file>.json`, which keeps the metadata, rate and carrier of a format that has no room for them."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats import fields
from captures.recording import Recording
from captures.text import read_text

_MARK = "frfdm_sidecar"


def path_for(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


def encode(recording: Recording, stored: NDArray[Any]) -> bytes:
    """`stored` is what reading the file gives, after its format's rounding."""
    description = {
        _MARK: 1,
        "samples_sha256": _digest(stored),
        "sample_rate_hz": recording.sample_rate_hz,
        "frequency_hz": recording.frequency_hz,
        "metadata": recording.metadata,
    }
    return fields.json_text(description).encode()


def apply(path: Path, recording: Recording) -> Recording:
    """Add what the sidecar knows, if there is one and it was written for these samples."""
    name = path_for(path).name
    try:
        description = _load(path)
        if description is None:
            return recording
        if description.get("samples_sha256") != _digest(recording.samples):
            raise ValueError("it was written for other samples.")
        rate_hz = fields.number(description.get("sample_rate_hz"), "sample_rate_hz")
        frequency_hz = fields.number(description.get("frequency_hz"), "frequency_hz")
        metadata = fields.mapping(description.get("metadata"), "metadata")
        if rate_hz is not None and rate_hz <= 0:
            raise ValueError("its sample rate is not positive.")
    except ValueError as error:
        return replace(recording, notes=(*recording.notes, f"{name} was ignored: {str(error).rstrip('.')}"))
    return replace(
        recording,
        sample_rate_hz=recording.sample_rate_hz or rate_hz,
        frequency_hz=recording.frequency_hz or frequency_hz,
        metadata=metadata,
    )


def discard(path: Path) -> None:
    """Remove the sidecar of a file that was just replaced. Another program's JSON stays."""
    try:
        ours = _load(path) is not None
    except ValueError:
        return
    if ours:
        path_for(path).unlink()


def _load(path: Path) -> dict[str, Any] | None:
    if not path_for(path).is_file():
        return None
    description = fields.json_object(read_text(path_for(path)), "it")
    return description if _MARK in description else None


def _digest(samples: NDArray[Any]) -> str:
    # Of the values, not the bytes: a CSV file saved again with other line endings is still the same.
    return hashlib.sha256((samples.astype(np.complex64) + 0).astype("<c8").tobytes()).hexdigest()
