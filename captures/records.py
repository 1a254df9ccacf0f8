"""Nested records in HDF5: numbers and text as attributes, arrays as checksummed datasets, mappings as groups."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

Record = Mapping[str, Any]
MAX_VALUES = 500_000_000


def _digest(values: np.ndarray[Any, Any]) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data).hexdigest()


def _storable(text: str) -> str:
    return text.replace("\0", "\\0").encode("utf-8", "backslashreplace").decode()


def write_record(group: Any, record: Record) -> None:
    """A list is lines of text. None is left out."""
    import h5py

    for key, value in record.items():
        if isinstance(value, Mapping):
            write_record(group.create_group(key), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(key, data=value).attrs["sha256"] = _digest(value)
        elif isinstance(value, list):
            group.create_dataset(key, data=[_storable(line) for line in value], dtype=h5py.string_dtype())
        elif value is not None:
            group.attrs[key] = _storable(value) if isinstance(value, str) else value


def read_attributes(group: Any) -> dict[str, Any]:
    return {
        key: value.item() if isinstance(value, np.generic) else value for key, value in group.attrs.items()
    }


def read_record(group: Any, skip: tuple[str, ...] = ()) -> dict[str, Any]:
    """The inverse of ``write_record``. Raises OSError for data that is damaged or is not in the file itself."""
    import h5py

    record = read_attributes(group)
    for key in set(group) - set(skip):
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise OSError(f"{key} is a link")
        item = group[key]
        if isinstance(item, h5py.Group):
            record[key] = read_record(item)
        elif item.size > MAX_VALUES or item.external or item.is_virtual:
            raise OSError(f"{key} declares {item.size:,} values, or lies in another file")
        elif item.dtype.kind == "O":
            record[key] = list(item.asstr(errors="replace")[()])
        else:
            record[key] = item[()]
            if _digest(record[key]) != item.attrs["sha256"]:
                raise OSError(f"{key} fails its checksum")
    return record
