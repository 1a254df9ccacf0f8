"""SigMF: a JSON description beside a file of samples, or the two in an archive.

The sigmf package is not used to read: it rounds every datatype to float32, and sets no limits.
"""

import hashlib
import io
import tarfile
import time
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from captures.formats import fields, raw
from captures.formats.archive import Member, members_of
from captures.formats.choice import numbers, pick, pick_number
from captures.recording import Recording, check_count
from captures.text import read_text, require_file

_META, _DATA, _ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
_COMPRESSED = (".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
ENDINGS = " ".join([_META, _DATA, _ARCHIVE, *_COMPRESSED])

_SPECIFICATION = "1.2.0"
_EXTENSION = {"name": "frfdm", "version": "1.0.0", "optional": True}
_METADATA_KEY = "frfdm:metadata"


@dataclass(frozen=True)
class _Capture:
    start: int
    header_bytes: int
    frequency_hz: float | None


def pair(path: Path) -> tuple[Path, Path]:
    """The description and the data that either of them, or their common name, stands for."""
    stem = path.stem if path.suffix.lower() in (_META, _DATA, _ARCHIVE) else path.name
    meta, data = (ending.upper() if path.suffix[:6] == ".SIGMF" else ending for ending in (_META, _DATA))
    return path.parent / (stem + meta), path.parent / (stem + data)


def read(path: Path, channel: str | None) -> Recording:
    meta, data = pair(path)
    is_half = path.suffix.lower() in (_META, _DATA)
    if path.is_file() and not is_half:
        return _read_archive(path, channel)
    if not meta.is_file():
        require_file(path)
        raise FileNotFoundError(f"{meta} does not exist. Without it, read {data.name} as raw with --format.")
    description = fields.json_object(read_text(meta), meta.name)
    data = data.with_name(_dataset_name(description) or data.name)
    if not data.is_file():
        raise FileNotFoundError(f"{data} does not exist. It holds the samples that {meta.name} describes.")
    return _decode(description, Member(data.name, data.stat().st_size, lambda: data.open("rb")), channel)


def _read_archive(path: Path, channel: str | None) -> Recording:
    with members_of(path) as members:
        metas = [member for member in members if member.name.lower().endswith(_META)]
        if not metas:
            raise ValueError(f"the archive holds no {_META} file.")
        index, notes = 0, tuple[str, ...]()
        stems = tuple(PurePosixPath(meta.name).stem for meta in metas)
        if len(metas) > 1:
            index, notes = pick(stems, channel, "recording")
            channel = None
        name = PurePosixPath(metas[index].name)
        description = fields.json_object(metas[index].text(), name.name)
        wanted = name.with_name(_dataset_name(description) or name.stem + _DATA)
        for member in members:
            if PurePosixPath(member.name.lower()) == PurePosixPath(str(wanted).lower()):
                recording = _decode(description, member, channel, notes)
                return replace(recording, channel=stems[index], channels=stems) if stems[1:] else recording
    raise ValueError(f"the archive lacks {wanted.name}, which holds the samples.")


def _dataset_name(description: dict[str, Any]) -> str | None:
    overall = fields.mapping(description.get("global"), "its 'global'")
    if overall.get("core:metadata_only"):
        raise ValueError("it is marked as a description without samples (core:metadata_only).")
    name = overall.get("core:dataset")
    if name is not None and (not isinstance(name, str) or name in (".", "..") or set(name) & set("/\\:")):
        raise ValueError("its core:dataset must be the bare name of a file in the same folder.")
    return name


def _decode(
    description: dict[str, Any], member: Member, channel: str | None, notes: tuple[str, ...] = ()
) -> Recording:
    overall = description["global"]
    channels = fields.whole(overall.get("core:num_channels", 1), "core:num_channels")
    layout = raw.Layout.of(str(overall.get("core:datatype")), channels)
    first = fields.whole(overall.get("core:offset", 0), "core:offset")
    captures = _captures(description, first)
    trailing = fields.whole(overall.get("core:trailing_bytes", 0), "core:trailing_bytes")
    padding = trailing + sum(capture.header_bytes for capture in captures)
    count = layout.count(max(member.size - padding, 0))
    if count <= captures[-1].start:
        raise ValueError(f"{member.name} is cut short: it ends after {count} samples.")
    check_count(padding // layout.sample_bytes)
    data = member.read()
    checksum = overall.get("core:sha512")
    if checksum and str(checksum).lower() != hashlib.sha512(data).hexdigest():
        raise ValueError(f"{member.name} does not match its SHA-512: it is cut short, damaged or replaced.")

    # Captures at one frequency are one record; where the frequency changes, a new segment starts.
    segments: list[tuple[float | None, list[memoryview]]] = []
    position = 0
    for capture, end in zip(captures, [*(later.start for later in captures[1:]), count], strict=True):
        if not segments or capture.frequency_hz not in (None, segments[-1][0]):
            segments.append((capture.frequency_hz, []))
        start = position + capture.header_bytes
        position = start + (end - capture.start) * layout.sample_bytes
        segments[-1][1].append(memoryview(data)[start:position])
    if channels > 1 and len(segments) > 1:
        index, picked = pick_number(channels, channel)
        segment, picked = 0, (*picked, f"first of {len(segments)} segments at different frequencies")
    else:
        chosen, picked = pick_number(
            channels * len(segments), channel, "segment" if segments[1:] else "channel"
        )
        index, segment = (chosen, 0) if channels > 1 else (0, chosen)
    frequency_hz, parts = segments[segment]
    if len(parts) > 1:
        picked += (f"{len(parts)} captures were joined; there may be gaps in time between them",)
    if _annotated_length(description) > first + count:
        picked += ("its annotations run past the last sample: the data may be cut short",)
    values = layout.values(parts[0] if len(parts) == 1 else b"".join(parts), index)
    return Recording(
        raw.to_samples(values),
        fields.number(overall.get("core:sample_rate"), "core:sample_rate"),
        frequency_hz,
        fields.mapping(overall.get(_METADATA_KEY, {}), _METADATA_KEY),
        raw.is_clipped(values) or overall.get("frfdm:overrange") is True,
        notes + picked,
        str((index if channels > 1 else segment) + 1),
        numbers(channels if channels > 1 else len(segments)),
    )


def _entries(description: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = description.get(key) or []
    if not isinstance(entries, list):
        raise ValueError(f"its {key!r} is not a list.")
    return [fields.mapping(entry, f"an entry of {key!r}") for entry in entries]


def _captures(description: dict[str, Any], first: int) -> list[_Capture]:
    """The captures, with their starts counted from the file's first sample, which is number `first`."""
    entries = _entries(description, "captures") or [{}]
    starts = [fields.whole(entry.get("core:sample_start", 0), "core:sample_start") for entry in entries]
    if starts != sorted(starts):
        raise ValueError("its captures are not in order of core:sample_start.")
    origin = first if starts[0] >= first else 0  # Some recorders count from the file's start regardless.
    return [
        _Capture(
            start - origin if position else 0,
            fields.whole(entry.get("core:header_bytes", 0), "core:header_bytes"),
            fields.number(entry.get("core:frequency"), "core:frequency"),
        )
        for position, (start, entry) in enumerate(zip(starts, entries, strict=True))
    ]


def _annotated_length(description: dict[str, Any]) -> float:
    keys = ("core:sample_start", "core:sample_count")
    annotations = _entries(description, "annotations")
    return max(
        (sum(fields.number(entry.get(key), key) or 0 for key in keys) for entry in annotations), default=0
    )


def encode(path: Path, recording: Recording) -> dict[Path, bytes]:
    if path.name.lower().endswith(_COMPRESSED):
        raise ValueError(f"compressed SigMF archives are only read. End the name in {_ARCHIVE} or {_META}.")
    datatype = "cf32_le" if np.iscomplexobj(recording.samples) else "rf32_le"
    data = raw.to_bytes(recording.samples, raw.Layout.of(datatype))
    ours = {_METADATA_KEY: recording.metadata or None, "frfdm:overrange": bool(recording.overrange) or None}
    overall = {
        "core:version": _SPECIFICATION,
        "core:datatype": datatype,
        "core:sample_rate": recording.sample_rate_hz,
        "core:sha512": hashlib.sha512(data).hexdigest(),
        "core:recorder": "frfdm-testbed",
        "core:extensions": [_EXTENSION] if any(ours.values()) else None,
        **ours,
    }
    capture = {"core:sample_start": 0, "core:frequency": recording.frequency_hz}
    description = {"global": _stated(overall), "captures": [_stated(capture)], "annotations": []}
    meta_path, data_path = pair(path)
    files = {data_path: data, meta_path: fields.json_text(description).encode()}
    return {path: _tar(path.stem, files)} if path.suffix.lower() == _ARCHIVE else files


def _stated(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _tar(folder: str, files: dict[Path, bytes]) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.PAX_FORMAT) as archive:
        for path, content in files.items():
            entry = tarfile.TarInfo(f"{folder}/{path.stem}{path.suffix.lower()}")
            entry.size, entry.mtime = len(content), int(time.time())
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()
