"""The formats we read and write, the ones we only recognise, and telling which a file is."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from captures.formats import csv, iqtar, iqw, isf, mat, npy, npz, raw, scopes, sigmf, wav, wv
from captures.recording import Recording
from captures.text import looks_like_text, require_file

Reader = Callable[[Path, str | None], Recording]
Encoder = Callable[[Path, Recording], dict[Path, bytes]]


@dataclass(frozen=True)
class Format:
    name: str
    endings: str
    """Separated by spaces. Each also serves as a name for --format."""
    read: Reader
    encode: Encoder | None = None
    signature: bytes | None = None
    """A pattern that matches the file's first bytes."""
    holds_metadata: bool = False
    integers: tuple[int, bool] | None = None
    """Full scale in codes, and whether it bounds the magnitude and not just I and Q each."""


def _raw(name: str, endings: str, datatype: str, full_scale: int | None = None) -> Format:
    read, encode = partial(raw.read, datatype), partial(raw.encode, datatype)
    return Format(name, endings, read, encode, integers=(full_scale, False) if full_scale else None)


_SIGMF = Format("sigmf", sigmf.ENDINGS, sigmf.read, sigmf.encode, holds_metadata=True)
_CSV = Format("csv", ".csv .tsv .txt", csv.read, csv.encode)
TABLE = (
    _SIGMF,
    Format("wv", ".wv", wv.read, wv.encode, rb"\{TYPE:", integers=(wv.FULL_SCALE, True)),
    Format("iq.tar", ".iq.tar .iqtar .iq-tar .tar", iqtar.read, holds_metadata=True),
    Format("mat", ".mat", mat.read, mat.encode, rb"MATLAB \d\.\d MAT-file", holds_metadata=True),
    Format("npy", ".npy", npy.read, npy.encode, rb"\x93NUMPY"),
    Format("npz", ".npz", npz.read, None, rb"PK\x03\x04.{26}[^\0]{1,200}?\.npy", holds_metadata=True),
    Format("wav", ".wav .rf64", wav.read, None, wav.SIGNATURE),
    Format("scope", ".wfm .trc .wfm.bin", scopes.read, None, scopes.SIGNATURE),
    Format("isf", ".isf", isf.read, None, isf.SIGNATURE),
    Format("iqw", ".iqw", iqw.read),
    Format("iqw-blocks", "", iqw.read_blocks),
    _CSV,
    _raw("cf32", ".cf32 .fc32 .cfile .cf32_le .complex64", "cf32_le"),
    _raw("cf32_be", ".cf32_be", "cf32_be"),
    _raw("cf64", ".cf64 .fc64 .cf64_le .complex128", "cf64_le"),
    _raw("ci16", ".ci16 .sc16 .cs16 .ci16_le", "ci16_le", 2**15),
    _raw("ci16_be", ".ci16_be", "ci16_be", 2**15),
    _raw("ci8", ".ci8 .sc8 .cs8", "ci8", 2**7),
    _raw("cu8", ".cu8", "cu8", 2**7),
    _raw("rf32", ".rf32 .rf32_le", "rf32_le"),
    _raw("ri16", ".ri16 .ri16_le", "ri16_le", 2**15),
    _raw("ri8", ".ri8", "ri8", 2**7),
)
# As endings these would not say whether the samples are complex; after --format, I,Q is meant.
_NICKNAMES = {"float32": "cf32", "int16": "ci16"}

# What it is, its endings, and a pattern for its first bytes.
_FOREIGN = (
    ("a Tektronix signal analyser or session file", ".tiq .r3f .tss", None),
    ("a Keysight VSA recording", ".sdf", None),
    ("an R&S I/Q recorder's file", ".iqx", None),
    ("an NI TDMS file", ".tdms", rb"TDSm"),
    ("a spreadsheet", ".xlsx .xlsm .xlsb .xls .ods", rb"\xd0\xcf\x11\xe0\xa1\xb1"),
    ("an HDF5 file that MATLAB did not write", ".h5 .hdf5 .hdf", rb"\x89HDF"),
    ("a Python pickle", ".pkl .pickle .pt", None),
    ("a Parquet table", ".parquet", rb"PAR1"),
    ("a picture or a document", ".png .jpg .jpeg .pdf .html", rb"\x89PNG|%PDF-"),
    ("a compressed archive or a spreadsheet", ".zip .gz .xz .bz2 .7z", rb"PK\x03\x04|\x1f\x8b\x08"),
)


def to_read(path: Path, name: str | None) -> Format:
    """The format of an existing file: as named, or else by its ending, or else by its first bytes."""
    entry = _named(name) if name else _by_ending(path)
    if entry is _SIGMF or (entry is None and not path.is_file() and sigmf.pair(path)[0].is_file()):
        return _SIGMF
    require_file(path)
    if not path.is_file():
        raise OSError(f"{path} is a device or a pipe. Save the samples to a file first.")
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise ValueError("the file is empty.")
    if head.startswith(b"version https://git-lfs"):
        raise ValueError("this is a Git LFS pointer, not the data. Run 'git lfs pull'.")
    if entry and entry is not _CSV:
        return entry
    for candidate in TABLE:
        if candidate.signature and re.match(candidate.signature, head, re.DOTALL):
            return candidate
    if not entry and is_touchstone(path):
        raise ValueError(
            "this is a Touchstone file of S-parameters, not samples. `testbed info` describes it, and a bench "
            "file takes it as a path's `touchstone`."
        )
    by_ending = [what for what, endings, _ in _FOREIGN if not entry and _ends(path, endings)]
    by_content = [what for what, _, pattern in _FOREIGN if pattern and re.match(pattern, head, re.DOTALL)]
    if foreign := by_ending + by_content:
        raise ValueError(
            f"this is {foreign[0]}, which is not read. Save the samples as CSV, .mat, .npy or SigMF."
        )
    if entry or looks_like_text(head):
        return _CSV
    raise ValueError(
        "neither its name nor its contents give its format. For raw I,Q add --format cf32 (float32) or "
        f"--format ci16 (int16). All formats: {_names()}."
    )


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix, re.IGNORECASE))


def to_write(path: Path, name: str | None) -> tuple[Format, Encoder]:
    """The format for a new file: as named, or else by its ending. No ending means SigMF."""
    by_ending = _by_ending(path)
    # The ".4GHz" of "pa_2.4GHz" is no ending.
    bare = not re.fullmatch(r"\.[a-z].*", path.suffix.lower())
    entry = _named(name) if name else by_ending or (_SIGMF if bare else None)
    if entry is None or entry.encode is None:
        what = entry.name if entry else f"a {path.suffix} file"
        written = ", ".join(other.name for other in TABLE if other.encode)
        raise ValueError(
            f"cannot write {what}. Use an ending, or --format (for convert, --to), from: {written}."
        )
    if by_ending and by_ending is not entry:
        raise ValueError(f"its ending means {by_ending.name}, but --format is {entry.name}. Change one.")
    return entry, entry.encode


def _named(name: str) -> Format:
    wanted = name.strip().lower().lstrip(".")
    for entry in TABLE:
        if wanted == entry.name or f".{_NICKNAMES.get(wanted, wanted)}" in entry.endings.split():
            return entry
    raise ValueError(f"--format {name} is not known. Choose from: {_names()}.")


def _by_ending(path: Path) -> Format | None:
    return next((entry for entry in TABLE if _ends(path, entry.endings)), None)


def _ends(path: Path, endings: str) -> bool:
    return path.name.lower().endswith(tuple(endings.split()))


def _names() -> str:
    return ", ".join(entry.name for entry in TABLE)
