"""Tektronix ISF: an oscilloscope's reply to WFMPre? and CURVe?, as a file.

RigolWFM is not used here: it takes all data as signed integers, and does not notice a file cut short.
"""

import re
from pathlib import Path

import numpy as np

from captures.formats import fields, labels, spectra
from captures.formats.choice import pick_number
from captures.recording import Recording, check_count

SIGNATURE = rb":WFM(P|O)"

_KINDS = {"RI": "i", "RP": "u", "FP": "f"}
_DTYPES = ("i1", "i2", "i4", "u1", "u2", "f4")


def read(path: Path, channel: str | None) -> Recording:
    pick_number(1, channel)
    with path.open("rb") as file:
        head = file.read(8192).decode("latin-1")
        curve = re.search(r":CURVE? #([1-9])", head)
        if not curve:
            raise ValueError("it is not an ISF file of binary samples, or is cut short.")

        def field(short_name: str) -> str | None:
            found = re.search(rf'[:;]{short_name}\w* "?([^;"]*)', head[: curve.start()])
            return found[1].strip() if found else None

        spectra.check_setting("XUNIT", field("XUN") or "")
        if (field("PT_F") or "Y") != "Y":
            raise ValueError("it holds peak-detected pairs, not samples. Acquire in the normal mode.")
        width = fields.whole(field("BYT_N"), "BYT_NR")
        dtype = f"{_KINDS.get(field('BN_F') or 'RI')}{width}"
        if dtype not in _DTYPES:
            raise ValueError("its BN_FMT and BYT_NR are not those of an ISF file.")
        start = curve.end() + int(curve[1])
        size = fields.whole(head[curve.end() : start], "length")
        check_count(size // width)
        if size % width or start + size > path.stat().st_size:
            raise ValueError(f"it declares {size} bytes of samples, and is cut short or damaged.")
        file.seek(start)
        codes = np.frombuffer(file.read(size), ("<" if field("BYT_O") == "LSB" else ">") + dtype)
    step_s, scale, offset, zero = (fields.number(field(name), name) for name in ("XIN", "YMU", "YOF", "YZE"))
    if step_s is None or scale is None:
        raise ValueError("it lacks XINCR or YMULT, which scale its samples.")
    return Recording((codes.astype(float) - (offset or 0)) * scale + (zero or 0), labels.rate_of(step_s))
