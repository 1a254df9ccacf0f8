"""The frame that a bench plays: preamble, optional header and pilots, and tapered blocks, made to loop."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, Self

import numpy as np

from waveforms import crest, seeded
from waveforms.arrays import Complex, Integers, Real
from waveforms.constellations import HALF_PI_BPSK, make_constellation, random_symbols
from waveforms.metrics import db
from waveforms.numerology import Numerology
from waveforms.schemes import SCHEMES, Scheme, configure, make_scheme
from waveforms.schemes.chirp import ChirpScheme
from waveforms.search.reference import block_papr_db, oversample
from waveforms.signalling import encode_side_info, header_symbols_per_block

FORMAT_VERSION = 2  # adds cfr_db. A frame without it is described as version 1, which every release reads
MAX_FRAME_SAMPLES = 50_000_000
PLUG_IN = "plug-in "
PILOT, HEADER, DATA = range(3)
_PREAMBLE = 2  # adjacent pilots, whose phase step gives the carrier offset without ambiguity

SideInformation = Literal["known", "signalled", "blind"]


@dataclass(frozen=True)
class FrameFormat:
    """What transmitter and receiver agree on beforehand. It holds neither payload nor side information."""

    scheme: str = "da-frfdm"
    modulation: str = "64qam"
    blocks: int = 200
    numerology: Numerology = field(default_factory=Numerology)
    options: Mapping[str, Any] = field(default_factory=dict)
    side_information: SideInformation = "known"
    pilot_interval: int = 16  # blocks between pilots, unless the side information is known
    pilot_amplitude: float = 1.0  # lowered by ``build_frame`` if a pilot would set the peak
    scheme_class: type[Scheme] | None = (
        None  # a user's own, in place of the built-in one that ``scheme`` names
    )
    cfr_db: float | None = None  # the threshold of crest-factor reduction, over the RMS of the data blocks

    def __post_init__(self) -> None:
        if self.side_information not in ("known", "signalled", "blind"):
            raise ValueError(f"side_information is known, signalled or blind, not {self.side_information!r}")
        if self.blocks < 1 or self.pilot_interval < 1:
            raise ValueError("blocks and pilot_interval must be 1 or more")
        if (count := self.blocks * self.slot_samples) > MAX_FRAME_SAMPLES:
            raise ValueError(
                f"{self.blocks} blocks make {count:,} samples; the limit is {MAX_FRAME_SAMPLES:,}"
            )
        if shared := {"oversampling", "nulls"} & set(self.options):
            raise ValueError(f"{shared.pop()} is common to all schemes; set it with the numerology")
        if self.cfr_db is not None:
            object.__setattr__(self, "cfr_db", crest.check_threshold(self.cfr_db))
        make_constellation(self.modulation)
        self.make_scheme().check_size(self.numerology.subcarriers)

    @property
    def blind(self) -> bool:
        """Whether the angle is recovered from QAM. Where that cannot be done, "blind" means signalled."""
        chirps = self.scheme_class is None and issubclass(SCHEMES.get(self.scheme, Scheme), ChirpScheme)
        return self.side_information == "blind" and chirps and self.modulation != "gaussian"

    def make_scheme(self, **extra: Any) -> Scheme:
        common = {"oversampling": self.numerology.oversampling, "nulls": self.numerology.unused}
        options = {**self.options, **common, **({"half_range": True} if self.blind else {}), **extra}
        return (
            configure(self.scheme_class, options)
            if self.scheme_class
            else make_scheme(self.scheme, **options)
        )

    @cached_property
    def data_subcarriers(self) -> Integers:
        """Where a block's symbols are not zero: the active subcarriers, less any that the scheme keeps."""
        return self.make_scheme().active(self.numerology.subcarriers)

    @property
    def search_cost(self) -> float:
        """About how many inverse FFTs a block costs a transmitter, crest-factor reduction included."""
        return self.make_scheme().search_cost + (0 if self.cfr_db is None else crest.COST)

    @property
    def slot_samples(self) -> int:
        return self.numerology.slot * self.numerology.oversampling

    @cached_property
    def header_places(self) -> Integers:
        """[blocks, S]: where each header symbol lies, scattered so that no codeword sits in one fade."""
        signalled = self.side_information != "known" and not self.blind
        each = header_symbols_per_block(self.make_scheme().side_bits) if signalled else 0
        order = np.argsort(seeded.uniform(0, "header places", self.blocks * each), kind="stable")
        return order.reshape(self.blocks, each)

    @cached_property
    def layout(self) -> Integers:
        """PILOT, HEADER or DATA for each slot."""
        headers = -(-self.header_places.size // len(self.numerology.active))
        body = np.repeat([HEADER, DATA], [headers, self.blocks])
        if self.side_information != "known":
            body = np.insert(body, np.arange(self.pilot_interval, len(body), self.pilot_interval), PILOT)
        return np.concatenate([np.full(_PREAMBLE, PILOT), body])

    @property
    def duration_s(self) -> float:
        return len(self.layout) * self.slot_samples / self.numerology.sample_rate_hz

    def pilot_grid(self) -> Complex:
        """[slots, N] subcarrier values, zero wherever the format alone does not say what is sent."""
        grid = np.zeros((len(self.layout), self.numerology.subcarriers), complex)
        pilots = self.layout == PILOT
        grid[pilots] = _pilots(self.numerology, int(pilots.sum())) * self.pilot_amplitude
        return grid

    def describe(self) -> dict[str, Any]:
        described = {"format_version": FORMAT_VERSION, **asdict(self)}
        if self.cfr_db is None:
            del described["cfr_db"]
            described["format_version"] = 1
        if described.pop("scheme_class"):  # so that it is never taken for a built-in scheme of the same name
            described["scheme"] = f"{PLUG_IN}{self.scheme}"
        return described

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> Self:
        try:
            values = dict(description)
            if (version := values.pop("format_version")) > FORMAT_VERSION:
                raise ValueError(f"the frame has format version {version}; upgrade frfdm-testbed to read it")
            return cls(numerology=Numerology(**values.pop("numerology")), scheme_class=None, **values)
        except (KeyError, TypeError) as error:
            raise ValueError(f"the frame's description is damaged: {error}") from error


@dataclass(frozen=True, eq=False)
class Frame:
    """A payload in a format. ``samples`` is one period, of unit mean power."""

    format: FrameFormat
    seed: int  # of the payload
    symbols: Complex  # [blocks, N]
    side_info: Integers
    papr_db: Real  # of each block
    samples: Complex

    @property
    def sample_rate_hz(self) -> float:
        return self.format.numerology.sample_rate_hz

    @cached_property
    def reserved_db(self) -> float:
        """The data blocks' power over that on their data subcarriers: what reserved tones take, or else 0."""
        data = self.format.data_subcarriers
        if len(data) == len(self.format.numerology.active):
            return 0.0
        power = np.abs(self.format.make_scheme().precode(self.symbols, self.side_info)) ** 2
        return db(power.sum() / power[:, data].sum())

    def describe(self) -> dict[str, Any]:
        """All that a receiver needs beside the samples, as plain values for a file's metadata."""
        return {"format": self.format.describe(), "seed": self.seed, "side_info": self.side_info.tolist()}

    @classmethod
    def from_description(cls, description: Mapping[str, Any], samples: Complex) -> Self:
        try:
            frame_format, seed = FrameFormat.from_description(description["format"]), description["seed"]
            symbols, side_info = random_payload(frame_format, seed), np.array(description["side_info"])
        except (KeyError, TypeError) as error:
            raise ValueError(f"the frame's description is damaged: {error}") from error
        blocks = data_blocks(frame_format, symbols, side_info)
        return cls(frame_format, seed, symbols, side_info, block_papr_db(blocks), samples)


@lru_cache(maxsize=8)
def _pilots(numerology: Numerology, count: int) -> Complex:
    """Blocks of flat spectrum, all different, with their peaks worked down to about 3 dB."""
    size, active, bins = numerology.subcarriers, numerology.active, numerology.bins
    values = np.exp(2j * np.pi * seeded.uniform(0, "pilots", count * len(active))).reshape(count, -1)
    spectrum = np.zeros((count, 4 * size), complex)
    for _ in range(40):
        spectrum[:, bins] = values
        time = np.fft.ifft(spectrum, norm="forward")
        clipped = time / np.maximum(np.abs(time), 0.9 * np.sqrt(len(active)))
        values = np.exp(1j * np.angle(np.fft.fft(clipped)[:, bins]))
    grid = np.zeros((count, size), complex)
    grid[:, active] = values
    return grid


def join_blocks(blocks: Complex, numerology: Numerology) -> Complex:
    """Prefix each block, and fade it in over the previous one's cyclic tail; the last leads to the first."""
    factor = blocks.shape[1] // numerology.subcarriers
    cp, overlap = numerology.cp * factor, numerology.overlap * factor
    slots = np.concatenate([blocks[:, blocks.shape[1] - cp :], blocks], axis=1)
    rise = np.sin(0.5 * np.pi * (np.arange(overlap) + 0.5) / max(overlap, 1)) ** 2
    slots[:, :overlap] = slots[:, :overlap] * rise + np.roll(blocks[:, :overlap], 1, axis=0) * (1 - rise)
    return np.asarray(slots.ravel())


def _header_blocks(frame_format: FrameFormat, side_info: Integers, side_bits: int) -> Complex:
    numerology, count = frame_format.numerology, int(np.sum(frame_format.layout == HEADER))
    values = random_symbols("qpsk", count * len(numerology.active), 0)  # the filling after the last codeword
    values[frame_format.header_places] = encode_side_info(side_info, side_bits)
    grid = np.zeros((count, numerology.subcarriers), complex)
    grid[:, numerology.active] = values.reshape(count, -1)
    return oversample(grid, numerology.oversampling)


def random_payload(frame_format: FrameFormat, seed: int) -> Complex:
    """[blocks, N], the same for every scheme, less what would fall on its reserved tones."""
    active, data = frame_format.numerology.active, frame_format.data_subcarriers
    drawn = random_symbols(frame_format.modulation, (frame_format.blocks, len(active)), seed)
    # π/2-BPSK alternates from each symbol to the next, so it cannot skip one.
    kept = np.arange(len(data)) if frame_format.modulation == HALF_PI_BPSK else np.searchsorted(active, data)
    symbols = np.zeros((frame_format.blocks, frame_format.numerology.subcarriers), complex)
    symbols[:, data] = drawn[:, kept]
    return symbols


def data_blocks(frame_format: FrameFormat, symbols: Complex, side_info: Integers) -> Complex:
    """[blocks, N·L] as they are played, on the scale of the pilots."""
    scheme, numerology = frame_format.make_scheme(), frame_format.numerology
    data = scheme.modulate(symbols, side_info)
    if frame_format.scheme_class:  # its inverse FFT may have any scale
        ideal = oversample(scheme.precode(symbols, side_info), numerology.oversampling)
        data = data * (np.vdot(ideal, ideal) / np.vdot(ideal, data))
    if frame_format.cfr_db is None:
        return data
    return crest.reduce_crest(data, numerology.bins, frame_format.cfr_db)


def build_frame(
    frame_format: FrameFormat, seed: int = 1, amplifier: Callable[[Complex], Complex] | None = None
) -> Frame:
    """Encode the seed's payload. Given an ``amplifier``, schemes choose by its distortion, not by the peak."""
    symbols = random_payload(frame_format, seed)
    scheme = frame_format.make_scheme()
    if amplifier is not None and scheme.choices > 1:
        scheme = frame_format.make_scheme(amplifier=amplifier)
    encoded = scheme.encode(symbols)
    numerology, layout = frame_format.numerology, frame_format.layout
    data = data_blocks(frame_format, symbols, encoded.side_info)
    papr_db = encoded.papr_db if frame_format.cfr_db is None else block_papr_db(data)
    peak = float(np.abs(data).max())

    pilots = oversample(_pilots(numerology, int(np.sum(layout == PILOT))), numerology.oversampling)
    amplitude = min(1.0, 0.99 * peak / float(np.abs(pilots).max()))
    blocks = np.empty((len(layout), data.shape[1]), np.complex64)
    blocks[layout == DATA], blocks[layout == PILOT] = data, pilots * amplitude
    if frame_format.header_places.size:
        header = _header_blocks(frame_format, encoded.side_info, scheme.side_bits)
        blocks[layout == HEADER] = header * np.minimum(1, 0.99 * peak / np.abs(header).max(1, keepdims=True))

    samples = join_blocks(blocks, numerology)
    samples /= float(np.sqrt(np.mean(np.abs(samples) ** 2, dtype=float)))
    sent = replace(frame_format, pilot_amplitude=amplitude)
    return Frame(sent, seed, symbols, encoded.side_info, papr_db, samples)
