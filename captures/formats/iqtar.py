"""Rohde & Schwarz iq-tar: an XML description and a binary file in a tar archive."""

from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from captures.formats import fields, raw
from captures.formats.archive import Member, members_of
from captures.formats.choice import numbers, pick_number
from captures.recording import Recording, check_count

_DATA_TYPES = {"int8": "i1", "int16": "<i2", "int32": "<i4", "float32": "<f4", "float64": "<f8"}


def read(path: Path, channel: str | None) -> Recording:
    """Samples in volts: the stored values times the file's scaling factor."""
    with members_of(path) as members:
        root = _description(members)
        form, data_type = (_field(root, name) or "" for name in ("Format", "DataType"))
        if form not in ("complex", "real", "polar") or data_type not in _DATA_TYPES:
            raise ValueError(f"its Format and DataType, {form!r} and {data_type!r}, are not iq-tar's.")
        if form == "polar" and "int" in data_type:
            raise ValueError("it holds polar samples as integers, which iq-tar does not define.")
        channels = fields.whole(_field(root, "NumberOfChannels") or 1, "NumberOfChannels")
        layout = raw.Layout(np.dtype(_DATA_TYPES[data_type]), form != "real", channels)
        count = fields.whole(_field(root, "Samples"), "number of samples")
        check_count(count * channels)
        name = _field(root, "DataFilename")
        data = next((member for member in members if PurePosixPath(member.name.lower()).name == name), None)
        if data is None:
            raise ValueError(f"the archive lacks {name}, which holds the samples.")
        if (held := layout.count(data.size)) != count:
            raise ValueError(f"it declares {count} samples and holds {held}: it is cut short or damaged.")
        index, notes = pick_number(channels, channel)
        values = layout.values(data.read(), index)

    samples = raw.to_samples(values)
    volts = fields.number(_field(root, "ScalingFactor"), "ScalingFactor")
    with np.errstate(all="ignore"):  # What is not finite is refused later, by its position.
        if form == "polar":
            samples = samples.real * np.exp(1j * samples.imag)
        if volts is not None:
            samples *= volts * (2.0 ** (8 * layout.dtype.itemsize - 1) if "int" in data_type else 1)
    return Recording(
        samples,
        fields.number(_field(root, "Clock"), "Clock"),
        fields.number(_field(root, "CenterFrequency"), "CenterFrequency"),
        overrange=raw.is_clipped(values),
        notes=notes,
        channel=str(index + 1),
        channels=numbers(channels),
    )


def _description(members: list[Member]) -> Element:
    from defusedxml import DefusedXmlException, ElementTree

    found = [member for member in members if member.name.lower().endswith(".xml")]
    if len(found) != 1:
        raise ValueError(f"an iq-tar archive holds one XML description, and this holds {len(found)}.")
    try:
        root: Element = ElementTree.fromstring(found[0].text())
    except DefusedXmlException:
        raise ValueError(f"{found[0].name} defines XML entities, which are not read.") from None
    except ParseError as error:
        raise ValueError(f"{found[0].name} is not valid XML: {error}.") from None
    return root


def _field(root: Element, name: str) -> str | None:
    text = root.findtext(f"{{*}}{name}") or root.findtext(f".//{{*}}{name}")
    return text.strip().lower() if text else None
