"""Read a capture and its reference, from wherever the user keeps them."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from captures.formats import at_carrier
from captures.formats.choice import SeveralSignalsError, listed
from captures.log import is_log
from captures.recording import Recording
from testbed.offline.files import FileOptions, read_quietly, say_notes
from testbed.offline.run import Run
from testbed.offline.sides import Side, only, sides
from waveforms.metrics import looks_clipped, real_looks_clipped
from waveforms.receiver.acquisition import ReceiveError

_log = logging.getLogger("testbed")
_Recordings = dict[str | None, Recording]


class _File:
    """The signals in one file, as stored. Each is read at most once."""

    def __init__(
        self,
        path: str | Path,
        options: FileOptions,
        chosen: str | None,
        recordings: _Recordings | None = None,
    ) -> None:
        self.path, self._options = Path(path), replace(options, carrier_hz=None)
        self.recordings = recordings or {}
        self.chosen: str | None = None
        """The user's choice, as the file spells it."""
        try:
            first = self.read(chosen)
        except SeveralSignalsError as error:
            self.names = error.channels
        else:
            self.names = first.channels
            if chosen is not None or not first.notes:  # which may say that none was chosen
                self.recordings[first.channel or chosen] = first
            if chosen is not None:
                self.chosen = first.channel or chosen

    def read(self, name: str | None) -> Recording:
        if name not in self.recordings:
            self.recordings[name] = read_quietly(self.path, replace(self._options, channel=name))
        return self.recordings[name]

    def besides(self, name: str) -> list[str]:
        """The signals that share no column with this one."""
        taken = set(name.split(","))
        return [other for other in self.names if not taken & set(other.split(","))]


def read_pair(
    capture: str | Path, reference: str | Path | None, options: FileOptions
) -> tuple[Recording, Recording | None]:
    """The amplifier's output and, if it is to be had, its input; both as I,Q."""
    file = _File(capture, options, options.channel)
    if reference is not None and options.point is not None and is_log(Path(reference)):
        if options.reference_channel is not None:
            raise ValueError(f"--reference-channel picks a signal in a sample file, and {reference} is a log")
        seen = _as_iq(file, file.read(file.chosen), options)
        _refuse_overrange(capture, seen.overrange)
        return seen, Run(reference).played(options.point)
    if reference is None and options.reference_channel is None and not _is_plain_pair(file, options):
        return _alone(file, options), None

    other = _reference_file(file, Path(capture if reference is None else reference), options)
    stored, played = _from_one(file, other) if _are_one(file, other) else _from_two(file, other, options)
    seen = _as_iq(file, stored, options)
    _refuse_overrange(capture, seen.overrange)
    said = seen.notes if other.path == file.path else ()
    carrier_hz = None
    if not np.iscomplexobj(played.samples):  # The same carrier and rate give both the same filter and delay.
        played = replace(played, sample_rate_hz=played.sample_rate_hz or stored.sample_rate_hz)
        carrier_hz = options.carrier_hz
    try:
        sent = _as_iq(other, played, FileOptions(carrier_hz=carrier_hz), said)
    except ValueError as error:
        raise _of_reference(error) from error
    _refuse_overrange(capture, _is_clipped(stored) and not _is_clipped(played))
    if _are_equal(seen, sent) and not _are_equal(stored, played):
        _refuse_itself(file, other)  # one is the other, down-converted
    if seen.sample_rate_hz is None and sent.sample_rate_hz:
        _log.warning("%s states no rate; trying the reference's, %g S/s", capture, sent.sample_rate_hz)
        seen = replace(seen, sample_rate_hz=sent.sample_rate_hz)
    return seen, replace(sent, sample_rate_hz=sent.sample_rate_hz or seen.sample_rate_hz)


def _is_clipped(stored: Recording) -> bool:
    """As it was stored, since down-conversion smooths the rails away."""
    return (
        looks_clipped(stored.samples)
        if np.iscomplexobj(stored.samples)
        else real_looks_clipped(stored.samples.real)
    )


def _is_plain_pair(file: _File, options: FileOptions) -> bool:
    sent, seen = only(Side.INPUT, file.names), only(Side.OUTPUT, file.names)
    if file.chosen is not None or sent is None or seen is None:
        return False
    # Without a carrier, a real "x" beside I,Q samples is something else.
    return options.carrier_hz is not None or all(np.iscomplexobj(file.read(n).samples) for n in (sent, seen))


def _alone(file: _File, options: FileOptions) -> Recording:
    try:
        seen = _as_iq(file, stored := file.read(file.chosen), options)
    except SeveralSignalsError as error:
        raise ValueError(f"{error} Add --reference-channel to compare it with another.") from error
    _refuse_overrange(file.path, seen.overrange)
    if _is_clipped(stored):  # which a made-up signal can do too
        _log.warning("%s: samples pile up on one level; if an ADC was overranged, trust no figure", file.path)
    if file.chosen and (sent := only(Side.INPUT, file.names)) in file.besides(file.chosen):
        _log.warning(
            "%s: %s is taken alone; --reference-channel %s adds its input", file.path, file.chosen, sent
        )
    return seen


def _reference_file(capture: _File, path: Path, options: FileOptions) -> _File:
    """--rate and --format describe the capture. The reference gets the format only if it needs one."""
    try:
        if path == capture.path:
            return _File(path, options, options.reference_channel, capture.recordings)
        try:
            return _File(path, FileOptions(), options.reference_channel)
        except ValueError:
            if options.format is None:
                raise
            return _File(path, FileOptions(format=options.format), options.reference_channel)
    except ValueError as error:
        raise _of_reference(error) from error


def _of_reference(error: ValueError) -> ValueError:
    return ValueError(str(error).replace("--channel", "--reference-channel"))


def _are_one(capture: _File, reference: _File) -> bool:
    """By their contents, which also finds a link, a copy, and the same table saved again."""
    names = capture.names if len(capture.names) > 1 else reference.names
    if len(names) < 2 or _columns(capture) != _columns(reference):
        return False
    try:
        return all(_are_equal(capture.read(name), reference.read(name)) for name in names[:2])
    except ValueError:  # One has a signal that the other lacks, or that needs a further choice.
        return capture.path.is_file() and reference.path.is_file() and capture.path.samefile(reference.path)


def _columns(file: _File) -> set[str]:
    return {column.partition(":")[0] for name in file.names for column in name.split(",")}


def _are_equal(first: Recording, second: Recording) -> bool:
    a, b = first.samples, second.samples
    if a.shape != b.shape:
        return False
    tolerance = 1e-6 * float(np.abs(a[:4096]).max())
    return all(
        np.allclose(a[part], b[part], rtol=1e-6, atol=tolerance) for part in (slice(4096), slice(None))
    )


def _from_one(capture: _File, reference: _File) -> tuple[Recording, Recording]:
    """Two of one file's signals. What the user left open must follow from the names, or be all that is left."""
    seen, sent, names = capture.chosen, reference.chosen, capture.names
    if seen is None and sent is None:
        seen, sent = only(Side.OUTPUT, names), only(Side.INPUT, names)
    elif sent is None and seen is not None:
        sent = _remaining(capture, seen, Side.INPUT)
    elif seen is None and sent is not None:
        seen = _remaining(reference, sent, Side.OUTPUT)
    if seen is None or sent is None:
        raise ValueError(
            f"{capture.path} holds several signals ({listed(names if names[1:] else reference.names)}). "
            "Give --channel for the amplifier's output, and --reference-channel for its input."
        )
    if capture.chosen is None or reference.chosen is None:
        _log.warning(
            "%s: comparing %s, as the output, with %s, as the input; --channel and --reference-channel choose",
            *(capture.path, seen, sent),
        )
    named = sides(names)
    if (named.get(seen), named.get(sent)) == (Side.INPUT, Side.OUTPUT):
        _log.warning("%s: by their names, %s is the input and %s the output", capture.path, seen, sent)
    pair = capture.read(seen), reference.read(sent)
    if _are_equal(*pair):
        _log.warning("%s: %s and %s are the same samples, compared with themselves", capture.path, seen, sent)
    return pair


def _remaining(file: _File, taken: str, side: Side) -> str | None:
    others = file.besides(taken)
    if len(others) < 2:
        return others[0] if others else None
    return only(side, file.names, among=others)


def _from_two(capture: _File, reference: _File, options: FileOptions) -> tuple[Recording, Recording]:
    seen = capture.read(capture.chosen or _by_name(capture, Side.OUTPUT))
    name = reference.chosen or _by_name(reference, Side.INPUT)
    if name is None and options.carrier_hz and reference.names[1:] and capture.chosen in reference.names:
        name = capture.chosen  # A through and an amplifier, captured in turn on one channel.
        _log.warning(
            "%s: taking %s, as in the capture; --reference-channel picks another", reference.path, name
        )
    try:
        sent = reference.read(name)
    except ValueError as error:
        raise _of_reference(error) from error
    if _are_equal(seen, sent):
        _refuse_itself(capture, reference)
    return seen, replace(sent, notes=tuple(n.replace("--channel", "--reference-channel") for n in sent.notes))


def _refuse_itself(capture: _File, reference: _File) -> None:
    """The two are the same samples. That is only warned of where the user had no other choice left."""
    for file, flag in ((reference, "--reference-channel"), (capture, "--channel")):
        if file.chosen is None and file.names[1:]:
            raise ValueError(
                f"the capture would be compared with itself. Give {flag} to choose among the signals of "
                f"{file.path}: {listed(file.names)}."
            )
    _log.warning("%s and %s are the same samples, compared with themselves", capture.path, reference.path)


def _by_name(file: _File, side: Side) -> str | None:
    name = only(side, file.names) if file.names[1:] else None
    if name is not None:
        _log.warning("%s: taking %s as the %s, by its name", file.path, name, side.value)
    return name


def _as_iq(file: _File, recording: Recording, options: FileOptions, said: tuple[str, ...] = ()) -> Recording:
    if options.carrier_hz is not None and not is_log(file.path):
        recording = at_carrier(file.path, recording, options.carrier_hz)
    say_notes(
        file.path, replace(recording, notes=tuple(note for note in recording.notes if note not in said))
    )
    if not np.iscomplexobj(recording.samples):
        halves = f"--channel {','.join(file.names[:2])}" if file.names[1:] else "I_FILE,Q_FILE"
        if any(word in name.lower() for name in file.names for word in ("mag", "abs")) and file.names[1:]:
            raise ValueError(f"{file.path} seems to hold magnitude and phase; save them as I and Q")
        raise ValueError(
            f"{file.path} is a real record, not I,Q; give --carrier to down-convert it, "
            f"or {halves} if it is one half of I and Q"
        )
    return recording


def _refuse_overrange(capture: str | Path, overranged: bool) -> None:
    if overranged:
        raise ReceiveError(
            f"{capture}: the ADC was overranged (samples pile up on its rails); lower its gain"
        )
