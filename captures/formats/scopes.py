"""Oscilloscopes' binary files, read by RigolWFM behind our limits and checks."""

import contextlib
import io
import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
from numpy.typing import NDArray

from captures.formats import fields, isf, labels, raw, spectra
from captures.formats.choice import pick_number
from captures.formats.columns import combine, from_channels
from captures.recording import Recording, check_count
from captures.text import read_text

_KEYSIGHT = rb"AG(10|01|03)"
_RIGOL = rb"RG0[13]"
_TEKTRONIX = rb"(\x0f\x0f|\xf0\xf0):WFM#"
_LECROY = rb".{0,32}WAVEDESC"
_ROHDE_SCHWARZ = rb'<\?xml.*SaveItemType="Data"'
_RIGOL_DHO = rb"\x02\0\0\0"
_KINDS = {
    _KEYSIGHT: "Keysight",
    _RIGOL: "Rigol",
    _TEKTRONIX: "Tektronix",
    _LECROY: "LeCroy",
    _ROHDE_SCHWARZ: "Rohde & Schwarz",
}
SIGNATURE = b"|".join(_KINDS)

_HERTZ = 6  # Among the units of Keysight's files, and of Rigol's, which follow them.
_MAX_DHO_HEADER_BYTES = 2**18  # Real ones take a few kB. These blocks are inflated without a limit.
_PEAKS = "it holds peak-detected pairs, not samples. Acquire in the normal mode."


@dataclass(frozen=True)
class _Trace:
    name: str
    volts: NDArray[Any]
    interval_s: float


class _UnreadableError(Exception):
    """The library could not parse the file."""


def read(path: Path, channel: str | None) -> Recording:
    if path.name.lower().endswith(".wfm.bin"):  # R&S keep the samples here, and their scale beside them.
        path = path.with_name(f"{path.name[:-8]}.bin")
        if not path.is_file():
            raise ValueError(f"these R&S samples need their description, {path.name}, beside them.")
    with path.open("rb") as file:
        head = file.read(8192)
    if re.match(isf.SIGNATURE, head):
        return isf.read(path, channel)
    try:
        if re.match(_KEYSIGHT, head):
            return _choose(_keysight(path), channel)
        if re.match(_TEKTRONIX, head):
            return _tektronix(path, head, channel)
        if re.match(_LECROY, head, re.DOTALL):
            return _choose(_lecroy(path, head), channel)
        _check_others(path, head)
        return _choose(_traces(_parsed(path)), channel)
    except (_UnreadableError, struct.error) as error:
        cause = str(error).partition("\n")[0].replace(str(path), path.name)[:200].rstrip(".")
        kinds = (kind for pattern, kind in _KINDS.items() if re.match(pattern, head, re.DOTALL))
        kind = next(kinds, "LeCroy" if path.suffix.lower() == ".trc" else "Tektronix or Rigol")
        raise ValueError(
            f"it is cut short, damaged, or not a {kind} waveform file that can be read ({cause}). "
            "For raw samples, give --format."
        ) from error


@contextlib.contextmanager
def _library() -> Iterator[None]:
    """Its parsers raise whatever a damaged file leads them into, and print advice of their own."""
    try:
        with contextlib.redirect_stderr(io.StringIO()), np.errstate(all="ignore"):
            yield
    except ImportError:
        raise
    except Exception as error:
        raise _UnreadableError(str(error) or type(error).__name__) from error


def _parsed(path: Path, model: str = "auto", frame: int = 0) -> Any:
    from RigolWFM import Wfm, detect_model

    with _library():
        model = detect_model(str(path)) if model == "auto" else model
        # These name further files, or take sizes, that have not been checked.
        if model.lower().startswith(("yokogawa", "isf")):
            raise ValueError(f"{model} files of this layout are not read")
        return Wfm.from_file(str(path), model, frame=frame)


def _traces(parsed: Any) -> list[_Trace]:
    return [
        _Trace(trace.name.replace(" ", ""), trace.volts, float(trace.seconds_per_point))
        for trace in parsed.channels
        if trace.volts is not None
    ]


def _choose(traces: list[_Trace], channel: str | None) -> Recording:
    if not traces:
        raise ValueError("it holds no analogue channel.")
    recording = from_channels([(trace.name, trace.volts) for trace in traces], channel)
    chosen = (recording.channel or "").split(",")
    rates_hz = {_rate_hz(trace.interval_s) for trace in traces if trace.name in chosen}
    if len(rates_hz) > 1:
        raise ValueError(f"{' and '.join(chosen)} have different sample rates.")
    return replace(recording, sample_rate_hz=rates_hz.pop() if rates_hz else _rate_hz(traces[0].interval_s))


def _rate_hz(interval_s: float) -> float:
    """Some files keep the interval in single precision, where 100 ns is 100.000001."""
    with np.errstate(all="ignore"):
        single = np.float32(interval_s)
    return labels.rate_of(float(str(single)) if float(single) == interval_s else interval_s)


def _keysight(path: Path) -> list[_Trace]:
    """By the library's lower layer: the upper one hides the units, refuses segments and zeroes NaNs."""
    from RigolWFM.agilent_agxx_bin import AgilentAgxxBin

    check_count(path.stat().st_size // 4)
    with _library(), path.open("rb") as file:
        waveforms = AgilentAgxxBin.from_io(file).waveforms
    analogue = [w for w in waveforms if w.buffers and int(w.buffers[0].data_header.buffer_type) in (1, 2, 3)]
    in_time = [waveform for waveform in analogue if int(waveform.wfm_header.x_units) != _HERTZ]
    if analogue and not in_time:
        raise spectra.refusal("its horizontal unit is Hz")
    traces = []
    for number, waveform in enumerate(in_time, 1):
        header, buffer = waveform.wfm_header, waveform.buffers[0]
        if len(waveform.buffers) > 1:
            raise ValueError(_PEAKS)
        if len(buffer.data_raw) != 4 * header.n_pts:
            raise ValueError(f"it declares {header.n_pts} samples and holds another number: it is damaged.")
        label = re.sub(r"[^\w ]", "", header.waveform_label).strip() or str(number)
        name = re.sub(r"(?i)^(?:channel|chan|ch)? ?(\d+)$", r"CH\1", label)
        name += f"#{header.segment_index}" if header.segment_index else ""
        traces.append(_Trace(name, np.frombuffer(buffer.data_raw, "<f4"), header.x_increment))
    return traces


def _tektronix(path: Path, head: bytes, channel: str | None) -> Recording:

    from RigolWFM import (
        tektronix_wfm_001_be_wfm,
        tektronix_wfm_001_le_wfm,
        tektronix_wfm_002_be_wfm,
        tektronix_wfm_002_le_wfm,
    )

    parser = {
        (True, True): tektronix_wfm_001_le_wfm.TektronixWfm001LeWfm,
        (True, False): tektronix_wfm_001_be_wfm.TektronixWfm001BeWfm,
        (False, True): tektronix_wfm_002_le_wfm.TektronixWfm002LeWfm,
        (False, False): tektronix_wfm_002_be_wfm.TektronixWfm002BeWfm,
    }[head[3:10] == b"WFM#001", head[0] == 0x0F]
    with _library():
        described = parser.from_bytes(head)
    static, header = described.static_file_info, described.wfm_header
    check_count(path.stat().st_size // min(max(static.num_bytes_per_point, 1), 8))
    spectra.check_setting("horizontal unit", header.imp_dim1.units.partition(b"\0")[0].decode("latin-1"))
    # The I,Q mark comes last, so a file that lost its end would pass for a real record.
    if 15 + static.num_bytes_to_eof > path.stat().st_size:
        raise ValueError(
            f"it declares {15 + static.num_bytes_to_eof} bytes and holds fewer: it is cut short."
        )
    frames = static.n_fast_frames_minus_1 + 1
    if frames > path.stat().st_size // 54:  # Each has that many bytes of header.
        raise ValueError(f"it declares {frames} frames, more than it can hold: it is damaged.")
    frame, notes = pick_number(frames, channel, "frame") if frames > 1 else (0, ())
    parsed = _parsed(path, "Tek", frame)
    traces = _traces(parsed)
    if parsed.iq_info and len(traces) == 2:
        # The interval steps from I to Q, as in the CSV export.
        recording = replace(
            combine([trace.volts for trace in traces]),
            sample_rate_hz=_rate_hz(2 * traces[0].interval_s),
            frequency_hz=fields.number(parsed.iq_info.get("IQ_centerFrequency"), "centre frequency"),
        )
        pick_number(frames, channel, "frame")
    elif int(header.exp_dim1.storage_type) == 1:  # Pairs of values, and not I and Q.
        raise ValueError(_PEAKS)
    else:
        recording = _choose(traces, None if frames > 1 else channel)
    if frames == 1:
        return recording
    names = tuple(str(number) for number in range(1, min(frames, raw.MAX_CHANNELS) + 1))
    return replace(recording, notes=notes, channel=str(frame + 1), channels=names)


def _lecroy(path: Path, head: bytes) -> list[_Trace]:
    descriptor = head[head.index(b"WAVEDESC") :]
    order = "<" if descriptor[34:35] == b"\1" else ">"
    check_count(path.stat().st_size // (2 if any(descriptor[32:34]) else 1))
    if descriptor[16:26] == b"LECROY_1_0":
        return _traces(_parsed(path, "LeCroy"))
    declared, segments = (struct.unpack_from(f"{order}i", descriptor, at)[0] for at in (116, 144))
    spectra.check_setting("horizontal unit", descriptor[244:292].partition(b"\0")[0].decode("latin-1"))
    (trace,) = _traces(_parsed(path, "LeCroy"))
    if len(trace.volts) != declared or declared % max(segments, 1):
        raise ValueError(f"it declares {declared} samples and holds {len(trace.volts)}: it is damaged.")
    if segments <= 1:
        return [trace]
    parts = trace.volts.reshape(segments, -1)[: raw.MAX_CHANNELS]
    return [replace(trace, name=f"{trace.name}#{n}", volts=part) for n, part in enumerate(parts, 1)]


def _check_others(path: Path, head: bytes) -> None:
    size = path.stat().st_size
    if re.match(_ROHDE_SCHWARZ, head, re.DOTALL):
        _check_rohde_schwarz(path)
    elif re.match(_RIGOL, head):
        check_count(size // 4)
        if struct.unpack_from("<I", head, 64 if head[3:4] == b"3" else 60)[0] == _HERTZ:
            raise spectra.refusal("its horizontal unit is Hz")
    elif re.match(_RIGOL_DHO, head):
        check_count(size // 2)
        _check_dho_blocks(path)
    else:
        check_count(size)


def _check_dho_blocks(path: Path) -> None:
    from RigolWFM.rigol_dho800_1000_wfm import RigolDho8001000Wfm

    with _library(), path.open("rb") as file:
        RigolDho8001000Wfm.from_bytes(file.read(_MAX_DHO_HEADER_BYTES))  # Fails unless they end in there.


def _check_rohde_schwarz(path: Path) -> None:
    from defusedxml import DefusedXmlException, ElementTree

    try:
        root = ElementTree.fromstring(read_text(path))
    except DefusedXmlException:
        raise ValueError("it defines XML entities, which are not read.") from None
    except ParseError as error:
        raise ValueError(f"its XML is cut short or damaged: {error}.") from None
    settings = {element.get("Name"): element.get("Value", "") for element in root.iter()}
    if "SPECTRUM" in settings.get("SourceType", "") or settings.get("XUnit", "").endswith("HZ"):
        raise spectra.refusal("its description says so")
    samples = path.with_suffix(".Wfm.bin")
    if not samples.is_file():
        raise ValueError(f"this R&S description needs its samples, {samples.name}, beside it.")
    form = settings.get("SignalFormat", "")
    check_count(math.ceil(samples.stat().st_size / (1 if "INT8" in form else 2 if "INT16" in form else 4)))
