"""NumPy's .npz: named arrays in a zip archive. Every size is checked before anything is inflated."""

import math
from pathlib import Path

import numpy as np

from captures.formats.archive import Member, members_of
from captures.formats.npy import Header, read_header
from captures.formats.workspace import Workspace, from_workspace
from captures.recording import Recording, check_count

_MAX_TEXT_BYTES = 2**16


def read(path: Path, channel: str | None) -> Recording:
    workspace: Workspace = {}
    with members_of(path) as members:
        headers = [(member, _header(member)) for member in members if member.name.endswith(".npy")]
        check_count(sum(header.numbers for _, header in headers if header.is_numeric))
        for member, header in headers:
            is_text = header.dtype.kind in "US" and not header.shape and 0 < header.size < _MAX_TEXT_BYTES
            if not (header.is_numeric or is_text):
                continue
            if member.size != header.start + header.size:
                raise ValueError(f"{member.name} is not of the size that it declares: it is damaged.")
            values = np.frombuffer(member.read(), header.dtype, math.prod(header.shape), header.start)
            name = member.name.removesuffix(".npy")
            workspace[name] = _text(values.item()) if is_text else header.shaped(values)
    pickled = [member.name.removesuffix(".npy") for member, header in headers if header.dtype.hasobject]
    if pickled and not any(header.is_numeric and header.numbers > 1 for _, header in headers):
        raise ValueError(f"{pickled[0]} holds objects, not numbers. Pickled objects are never loaded.")
    return from_workspace(workspace, channel)


def _header(member: Member) -> Header:
    stream = member.open()
    assert stream is not None
    with stream:
        return read_header(stream)


def _text(value: str | bytes) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value
