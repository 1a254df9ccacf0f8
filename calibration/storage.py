"""Models and calibrations as small, versioned HDF5 files: one flat record of arrays, numbers and text."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


def save_record(path: Path, kind: str, version: int, record: Mapping[str, Any]) -> None:
    """Write through a temporary name, so that a failure leaves an earlier file whole. None is left out."""
    import h5py

    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with temporary.open("w+b") as raw:
            # From this layout on, the attributes have a checksum.
            with h5py.File(raw, "w", libver=("v108", "v108")) as file:
                file.attrs.update(format=f"frfdm-testbed {kind}", format_version=version)
                for key, value in record.items():
                    if isinstance(value, np.ndarray):
                        file.create_dataset(key, data=value, fletcher32=bool(value.ndim and value.size))
                    elif value is not None:
                        file.attrs[key] = value
            raw.flush()
            os.fsync(raw.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def load_record(path: Path, kind: str, version: int) -> dict[str, Any]:
    import h5py

    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such {kind} file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            record = {k: v.item() if isinstance(v, np.generic) else v for k, v in file.attrs.items()}
            if record.pop("format", None) != f"frfdm-testbed {kind}":
                raise ValueError(f"{path} is HDF5, but not a {kind} written by testbed")
            if not isinstance(found := record.pop("format_version", None), int | float):
                raise ValueError(f"{path} is a damaged {kind} file: it has no format_version")
            if found > version:
                raise ValueError(f"{path} has format version {found}; upgrade frfdm-testbed to read it")
            if sum(file[key].size for key in file) > 10**7:
                raise ValueError(f"{path} declares more values than any {kind} has; it is damaged")
            return record | {key: file[key][()] for key in file}
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is not a readable {kind} file: {error}") from error
