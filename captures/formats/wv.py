"""Rohde & Schwarz waveform files (.wv): a run of {NAME:value} tags around int16 I,Q samples."""

import itertools
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats import fields, raw
from captures.formats.choice import numbers, pick_number
from captures.recording import Recording

FULL_SCALE = 32767

_CHECKSUM_SEED = 0xA50F74FF
_LAYOUT = raw.Layout.of("ci16_le")
_MAX_TAGS = 100_000
_MAX_TAG_BYTES = 2**20
# A binary tag declares its length, "#" included, since its data may hold braces.
_TAG = re.compile(rb"\s*\{([^:{}]{1,80}?)(?:-(\d{1,18}): ?#|:([^}]*)\})")


def read(path: Path, channel: str | None) -> Recording:
    tags, data = _tags(path)
    kind, _, checksum = (part.strip() for part in tags.get("TYPE", "").partition(","))
    if not kind.endswith("WV"):
        raise ValueError(f"its TYPE, {kind[:20]!r}, is not that of a waveform.")
    if data is None:
        raise ValueError("it has no WAVEFORM tag: it is cut short.")
    values = _LAYOUT.values(data)
    if (declared := fields.whole(tags.get("SAMPLES", len(values)), "SAMPLES")) != len(values):
        raise ValueError(f"it declares {declared} samples and holds {len(values)}: it is damaged.")
    lengths = _list(tags, "MWV_SEGMENT_LENGTH") or [len(values)]
    index, notes = pick_number(len(lengths), channel, "segment")
    starts = _list(tags, "MWV_SEGMENT_START") or [0, *itertools.accumulate(lengths[:-1])]
    if len(starts) != len(lengths) or starts[index] + lengths[index] > len(values):
        raise ValueError("its list of segments does not match its samples: it is damaged.")
    # Generators do not verify the checksum, and so some programs write a wrong one.
    if checksum.isdecimal() and int(checksum) not in (0, _checksum(data)):
        notes += ("its checksum does not match its samples: the file may be damaged",)
    clocks = tags.get("MWV_SEGMENT_CLOCK", "").split(",")
    clock = clocks[index] if len(clocks) == len(lengths) and clocks[index] else tags.get("CLOCK")
    samples = raw.to_samples(values[starts[index] : starts[index] + lengths[index]].astype(np.float32))
    rate_hz, segments = fields.number(clock, "CLOCK"), numbers(len(lengths))
    return Recording(samples / FULL_SCALE, rate_hz, notes=notes, channel=segments[index], channels=segments)


def _list(tags: dict[str, str], name: str) -> list[int]:
    return [fields.whole(item, name) for item in tags[name].split(",")] if name in tags else []


def _tags(path: Path) -> tuple[dict[str, str], bytes | None]:
    """The text tags, and the data of the WAVEFORM tag."""
    tags: dict[str, str] = {}
    data, position, size = None, 0, path.stat().st_size
    with path.open("rb") as file:
        for _ in range(_MAX_TAGS):
            file.seek(position)
            head = file.read(256)
            match = _TAG.match(head) or _TAG.match(head + file.read(_MAX_TAG_BYTES))
            if not match:
                break
            name = match[1].decode("latin-1").strip().upper()
            position += match.end()
            if match[2] is None:
                tags[name] = match[3].decode("latin-1").strip()
                continue
            length = max(int(match[2]) - 1, 0)
            if name == "WWAVEFORM":
                raise ValueError("it is encrypted, and only a generator can play it.")
            if name == "WAVEFORM":
                _LAYOUT.count(length)
            if position + length >= size:
                raise ValueError(f"it is cut short: its {name} tag declares {length} bytes.")
            if name == "WAVEFORM":
                file.seek(position)
                data = file.read(length)
            position += length + 1
    if not tags:
        raise ValueError("it is not an R&S waveform file: it does not start with a {TYPE:…} tag.")
    return tags, data


def encode(path: Path, recording: Recording) -> dict[Path, bytes]:
    if not np.iscomplexobj(recording.samples):
        raise raw.real_record_error()
    if recording.sample_rate_hz is None:
        raise ValueError("a .wv file must state its sample rate, and the samples have none. Give --rate.")
    return {path: encode_wv(recording.samples, recording.sample_rate_hz)}


def encode_wv(samples: NDArray[Any], sample_rate_hz: float, comment: str = "") -> bytes:
    """A whole .wv file. Full scale is a magnitude of 1; samples are neither rescaled nor clipped.

    The generator sets its output level from the LEVEL OFFS tag, so that is worked out from the very
    integers that are stored.
    """
    if not 0 < sample_rate_hz < math.inf:
        raise ValueError(f"A .wv file needs a positive sample rate, not {sample_rate_hz}.")
    pairs = _quantise(np.asarray(samples, np.complex128))
    power = np.square(pairs, dtype=np.float64).sum(axis=1) / FULL_SCALE**2
    if not power.any():
        raise ValueError("A .wv file needs a signal to state its level, and every sample rounds to zero.")
    rms_db, peak_db = (10 * math.log10(1 / level) for level in (power.mean(), power.max()))
    data = pairs.tobytes()
    tags = {
        "TYPE": f"SMU-WV,{_checksum(data)}",
        "COMMENT": re.sub(r"[^ -z|~]", "_", comment),  # Printable ASCII, without braces.
        "CLOCK": repr(float(sample_rate_hz)),
        "LEVEL OFFS": f"{rms_db:.6f},{peak_db:.6f}",
        "SAMPLES": str(len(pairs)),
    }
    header = "".join(f"{{{name}:{value}}}" for name, value in tags.items() if value)
    return f"{header}{{WAVEFORM-{len(data) + 1}:#".encode("ascii") + data + b"}"


def _quantise(samples: NDArray[np.complex128]) -> NDArray[np.int16]:
    if samples.ndim != 1 or not samples.size or not np.isfinite(samples).all():
        raise ValueError("A .wv file needs a one-dimensional, non-empty array of finite samples.")
    peak = float(np.abs(samples).max())
    if peak > 1 + 1e-6:
        raise ValueError(f"A .wv file holds magnitudes up to 1, and the peak is {peak:.6g}. Scale it down.")
    exact = np.stack([samples.real, samples.imag], axis=1) * FULL_SCALE
    pairs = np.rint(exact)
    # Rounding can push a full-scale vector outside the circle, which the generator calls overrange.
    outside = np.square(pairs).sum(axis=1) > FULL_SCALE**2
    pairs[outside] = np.trunc(exact[outside] / max(peak, 1))
    return np.asarray(pairs, "<i2")


def _checksum(data: bytes | memoryview) -> int:
    return _CHECKSUM_SEED ^ int(np.bitwise_xor.reduce(np.frombuffer(data, "<u4")))
