"""MATLAB files of every version."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats import fields, mat5
from captures.formats.workspace import METADATA, Workspace, from_workspace
from captures.recording import Recording, check_count

_MAX_V5_BYTES = 2**31 - 2**20
_NUMERIC_CLASSES = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read(path: Path, channel: str | None) -> Recording:
    return from_workspace(_workspace(path), channel)


def _workspace(path: Path) -> Workspace:
    with path.open("rb") as file:
        header = file.read(128)
    # By the version field: the text says 7.0 in the first files that were HDF5.
    if header[124:] in (b"\0\2IM", b"\2\0MI") or header.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return _read_hdf5(path)
    if header.startswith(b"# Created by Octave"):
        raise ValueError("this is Octave's text format, which is not read. Save it with 'save -v7'.")
    if header[126:] in (b"IM", b"MI") and 0 not in header[:4]:
        return mat5.read(path)
    if 0 not in header[:4]:
        raise ValueError("it is not a MATLAB file, or is cut short. For 'save -ascii', give --format csv.")
    return _read_version_4(path)


def _read_version_4(path: Path) -> Workspace:
    from scipy.io.matlab import MatReadError, loadmat, whosmat

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="error"):
            sizes = [int(np.prod(shape, dtype=object)) for _, shape, _ in whosmat(file)]
            complete = 0 <= sum(sizes) <= path.stat().st_size and min(sizes) >= 0
            loaded = loadmat(file) if complete else None
    except (MatReadError, ValueError, TypeError, LookupError, OSError, MemoryError, Warning):
        loaded = None
    if loaded is None:
        raise ValueError("it is not a MATLAB file, or is cut short or damaged.")
    check_count(sum(sizes))
    arrays = {name: value for name, value in loaded.items() if isinstance(value, np.ndarray)}
    texts: Workspace = {
        name: "".join(value.ravel()) for name, value in arrays.items() if value.dtype.kind == "U"
    }
    # Version 4 knows only doubles, though it may store them as integers.
    return texts | {name: value * 1.0 for name, value in arrays.items() if value.dtype.kind in "iufc"}


def _read_hdf5(path: Path) -> Workspace:
    import h5py

    datasets: dict[str, tuple[Any, str]] = {}

    def collect(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or "MATLAB_empty" in item.attrs:
            return
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode("ascii", "replace") if isinstance(kind, bytes) else str(kind)
        parts = (
            [item.dtype[part] for part in ("real", "imag")] if item.dtype.names == ("real", "imag") else []
        )
        numeric = all(part.kind in "iufc" for part in parts or [item.dtype])
        if (
            numeric
            and (kind in _NUMERIC_CLASSES or kind == "char")
            and "MATLAB_sparse" not in item.parent.attrs
        ):
            if item.external or item.is_virtual:
                raise ValueError(f"its variable {name} lies in another file, which is not followed.")
            datasets[name.replace("/", ".")] = item, kind

    try:
        with h5py.File(path, "r", locking=False) as file:
            file.visititems(collect)  # Follows no link to another file.
            check_count(sum(int(np.prod(item.shape or (), dtype=object)) for item, _ in datasets.values()))
            return {name: _from_hdf5(np.asarray(item[()]).T, kind) for name, (item, kind) in datasets.items()}
    except (OSError, RuntimeError, KeyError, TypeError) as error:
        raise ValueError(f"this MATLAB 7.3 file is cut short or damaged ({error}).") from error


def _from_hdf5(array: NDArray[Any], kind: str) -> NDArray[Any] | str:
    if kind == "char":
        return array.astype("<u2").tobytes().decode("utf-16-le", "replace")
    return mat5.join_parts(array["real"], array["imag"]) if array.dtype.names else array


def encode(path: Path, recording: Recording) -> dict[Path, bytes]:
    from scipy.io import savemat

    if recording.samples.nbytes > _MAX_V5_BYTES:
        raise ValueError("a .mat file holds 2 GiB in one variable, and these samples need more. Write SigMF.")
    settings = {"sample_rate_hz": recording.sample_rate_hz, "frequency_hz": recording.frequency_hz}
    variables: dict[str, Any] = {"samples": recording.samples}
    variables |= {name: float(value) for name, value in settings.items() if value is not None}
    if recording.metadata:
        variables[METADATA] = fields.json_text(recording.metadata)
    buffer = io.BytesIO()
    savemat(buffer, variables, oned_as="column")
    return {path: buffer.getvalue()}
