"""CSV and other tables in text: I,Q columns, complex numbers, and oscilloscopes' exports."""

import csv
import io
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from captures.formats import labels, spectra
from captures.formats.columns import from_array, from_columns
from captures.formats.table import Table, are_units, first_lines, is_number, parse_table
from captures.recording import Recording
from captures.text import read_text

MAX_CSV_BYTES = 2**30
MAX_COLUMNS = 1024

_SETTING = re.compile(
    r'[#%/\s"]*([^\W\d][^,;:=\t"]*?)"?\s*[,;:=\t ][\s"]*'
    r'([-+]?\d[\d.,]*(?:e[-+]?\d+)?)(?<!,)"?[ ,;\t]*([\w/]*)[\s,;"]*',
    re.IGNORECASE,
)
# Older Tektronix oscilloscopes put their settings in three columns to the left of the first samples.
_SETTINGS_BESIDE = re.compile(r'\s*"?Record Length"?([,;\t])[^\n]*?\1[^\n]*?\1\s*[-+\d]', re.IGNORECASE)
_ROWS_AT_ONCE = 100_000
_UNNAMED_PAIR = (
    "its two columns have no titles, and were taken as I and Q; "
    "if they are an oscilloscope's two channels, give --channel 1 or 2"
)


def read(path: Path, channel: str | None) -> Recording:
    try:
        table = parse_table(_without_remarks(_settings_above(read_text(path, max_bytes=MAX_CSV_BYTES))))
    except csv.Error as error:
        raise ValueError(f"it is not a table of samples ({error}).") from error
    spectra.check_lines(table.preamble)
    names = _names(table)
    settings = _settings(table)
    rows, width = table.values.shape
    if names is None and rows <= 2 and width > 4:  # Row vectors, as MATLAB's writematrix leaves them.
        recording = from_array(table.values, channel)
    elif width > MAX_COLUMNS:
        raise ValueError(f"it has {width} columns, past the limit of {MAX_COLUMNS}. Save one sample a row.")
    else:
        columns = [column if column.imag.any() else column.real for column in table.values.T]
        if table.dialect.is_complex and not any(np.iscomplexobj(column) for column in columns):
            columns[-1] = table.values[:, -1]
        recording = from_columns(columns, names, channel)
        if names is None and channel is None and recording.channel == "1,2":
            recording = replace(recording, notes=(*recording.notes, _UNNAMED_PAIR))
    declared = labels.stated(settings, "recordlength|ch1samples")
    if declared is not None and rows < declared:
        raise ValueError(f"it declares {declared:.0f} rows and holds {rows}: it is cut short.")
    rate_hz = labels.stated_rate_hz(settings)
    if (
        rate_hz
        and recording.sample_rate_hz
        and not math.isclose(rate_hz, recording.sample_rate_hz, rel_tol=0.01)
    ):
        raise ValueError(
            f"its header gives a rate of {rate_hz:g} Hz and its times {recording.sample_rate_hz:g} Hz."
        )
    recording = replace(
        recording,
        sample_rate_hz=recording.sample_rate_hz if rate_hz is None else rate_hz,
        frequency_hz=labels.stated(settings, labels.CARRIER),
    )
    alternates = labels.stated(settings, "iqspan") is not None and not np.iscomplexobj(recording.samples)
    return _from_alternate_rows(recording) if alternates else recording


def _settings_above(text: str) -> str:
    if not (beside := _SETTINGS_BESIDE.match(text[:200])):
        return text
    mark = beside[1]
    left = re.compile(rf"^([^{mark}\n]*{mark}[^{mark}\n]*){mark}[^{mark}\n]*{mark}", re.MULTILINE)
    settings = [cells for cells in left.findall(text[:4096]) if cells.strip(f'{mark}" ')]
    return "\n".join([*settings, f"Time{mark}Value", left.sub("", text)])


def _without_remarks(text: str) -> str:
    """The text without an empty margin on the left, or columns of words beside named samples."""
    head = first_lines(text)
    for mark in ",;\t":
        if mark != "\t" and all(line.startswith(mark) for line in head if line):
            return re.sub(rf"(?m)^{mark}{{{min(len(s) - len(s.lstrip(mark)) for s in head if s)}}}", "", text)
        rows = [next(csv.reader([line[:10_000]], delimiter=mark), []) for line in head]
        header = next((index for index, row in enumerate(rows) if _is_header(row)), None)
        if header is None:
            continue
        below = [row for row in rows[header + 1 :] if any(map(_has_value, row))]
        unwanted = set()
        for index, title in enumerate(rows[header]):
            cells = [row[index] for row in below if index < len(row) and row[index].strip()]
            if 2 * sum(map(_has_value, cells)) < len(cells) and not labels.is_i_or_q(title):
                unwanted.add(index)
        if unwanted:
            lines = text.split("\n")
            kept = io.StringIO()
            csv.writer(kept, delimiter=mark, lineterminator="\n").writerows(
                [cell for index, cell in enumerate(row) if index not in unwanted]
                for row in csv.reader(lines[header:], delimiter=mark)
            )
            return "\n".join([*lines[:header], kept.getvalue()])
    return text


def _is_header(row: list[str]) -> bool:
    if len(row) < 3 or _has_value(row[0]):
        return False
    return labels.means(row[0], f"{labels.TIME}|x") or bool(labels.iq_pairs(row))


def _has_value(cell: str) -> bool:
    return bool(
        re.fullmatch(r"[-+−\s(]*[.,]?\d[\d.,]*(e[-+]?\d+)?([-+ ].*[ij]|[ij])?[\s)]*", cell[:80], re.I)
    )


def _names(table: Table) -> list[str] | None:
    """The columns' titles, each with the unit from a row of units below it."""
    width = table.values.shape[1]
    rows = [table.dialect.words(line) for line in table.preamble]
    for row in rows[-3:]:
        if labels.iq_pairs(row) and len(row) not in (width, width - 1):
            raise ValueError(
                f"its header names {len(row)} columns and its rows have {width}. "
                "If commas are also the decimal mark, save it with semicolons."
            )
    rows = [row for row in rows if row and not row[0].lower().startswith("sep=")]
    units: list[str] = []
    stacked = (
        [f"{name} {unit}".casefold() for name, unit in zip(*rows[-2:], strict=False)] if rows[1:] else []
    )
    if "source second" in stacked:
        # Siglent's "Source,CH1,CH2" is a setting and the titles at once, over "Second,Volt,Volt".
        units = rows.pop()[:width]
        rows[-1][stacked.index("source second")] = "Time"
    elif len(rows) > 1 and len(rows[-2]) >= width and are_units(rows[-1][:width]):
        units = rows.pop()[:width]
    # A comment or a title may stand between the header and the numbers.
    row = next(
        (row for row in rows[::-1] if labels.iq_pairs(row) and len(row) == width), rows[-1] if rows else []
    )
    if row and len(row) == width - 1 and (len(row) > 1 or labels.means(row[0], "x|iq|samples?")):
        row = ["", *row]  # R leaves the row names without a title.
    is_setting = not units and any(is_number(cell) for cell in row)
    if len(row) < width or is_setting or (len(row) > width and not units):
        return None
    units += [""] * width
    return [
        f"{name} ({unit.strip('()[]')})" if labels.unit_scale(unit) else name
        for name, unit in zip(row[:width], units, strict=False)
    ]


def _settings(table: Table) -> list[tuple[str, float]]:
    """The numbers that the preamble names: "Sample Interval,4e-11" or "# rate = 20 MHz"."""
    # Siglent says whose each value is: "Record Length,Analog:200".
    lines = [re.sub(r"\b(Analog|CH\d):(\S+).*", r"\2", line[:200]) for line in table.preamble]
    pairs = [match.groups() for line in lines if (match := _SETTING.fullmatch(line))]
    if len(table.preamble) > 1:  # Rigol's stand to the right of the titles, with their values below.
        above, below = (table.dialect.words(line)[table.values.shape[1] :] for line in table.preamble[-2:])
        pairs += [(key, value, "") for key, value in zip(above, below, strict=False)]
    settings = []
    for key, value, unit in pairs:
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", value) and labels.means(
            key, f"{labels.RATE}|{labels.CARRIER}"
        ):
            raise ValueError(f"in '{key} {value}', the comma could mark decimals or thousands. Leave it out.")
        plain = value.replace(",", ".")
        if is_number(plain) and "j" not in plain.lower():
            settings.append((key, float(plain) * (labels.unit_scale(unit) or 1)))
    return settings


def _from_alternate_rows(recording: Recording) -> Recording:
    """Tektronix puts I and Q on alternate rows and times each row, so a sample takes two steps."""
    values, rate_hz = recording.samples, recording.sample_rate_hz
    if len(values) % 2:
        raise ValueError("it holds I and Q on alternate rows, and is cut short after an I.")
    return replace(recording, samples=values[::2] + 1j * values[1::2], sample_rate_hz=rate_hz and rate_hz / 2)


def encode(path: Path, recording: Recording) -> dict[Path, bytes]:
    """Plain "I,Q", which every tool reads; a real record gets its times, if it has a rate."""
    samples = recording.samples
    cell = "%.9g" if samples.real.dtype.itemsize <= 4 else "%r"
    if np.iscomplexobj(samples):
        titles, cells, columns = ["I", "Q"], [cell, cell], [samples.real, samples.imag]
    elif recording.sample_rate_hz:
        times_s = np.arange(len(samples)) / recording.sample_rate_hz
        titles, cells, columns = ["time_s", "value"], ["%r", cell], [times_s, samples]
    else:
        titles, cells, columns = ["value"], [cell], [samples]
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    blocks, size = [f"{separator.join(titles)}\n".encode()], 0
    for start in range(0, len(samples), _ROWS_AT_ONCE):
        rows = np.column_stack([column[start : start + _ROWS_AT_ONCE] for column in columns]).astype(float)
        blocks.append((f"{separator.join(cells)}\n" * len(rows) % tuple(rows.ravel().tolist())).encode())
        size += len(blocks[-1])
        if size / (start + len(rows)) * len(samples) > MAX_CSV_BYTES:
            raise ValueError(f"as CSV it would pass the limit of {MAX_CSV_BYTES >> 30} GiB. Write SigMF.")
    return {path: b"".join(blocks)}
