"""Seeded benches with every impairment at once, and a receiver that is told them."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from tests.harsh import group_delay, looped, noise, rapp
from waveforms import (
    MODULATIONS,
    FrameFormat,
    Numerology,
    ReceiveError,
    build_frame,
    make_constellation,
    measure_frame,
)
from waveforms.frame import DATA
from waveforms.schemes import SCHEMES

_SAMPLES = 200_000  # of a frame, about


@dataclass(frozen=True)
class Outcome:
    seed: int
    bench: str
    told_evm_db: float
    decodable: bool  # the told receiver's BER is under 1e-3
    evm_db: float | None = None
    ber: float | None = None
    reason: str | None = None

    @property
    def wrong(self):
        return self.evm_db is not None and abs(self.evm_db - self.told_evm_db) > 1


def _draw_frame(rng):
    size = int(rng.choice([64, 64, 128, 256, 512, 1024, 2048, 4096]))
    cp = int(rng.choice([size // 14 + 4, size * 10 // 64]))
    nm = Numerology(
        subcarriers=size,
        cp=cp,
        overlap=cp // int(rng.choice([2, 4])),
        oversampling=int(rng.choice([4, 5, 10] if size <= 256 else [3, 4])),
        symbol_duration_s=float(rng.choice([12.8e-6, 1 / 30e3, 128e-6])),
        guard=int(rng.choice([0, size // 10])),
        nulls=(size // 2,) if rng.random() < 0.4 else (),
    )
    blocks = int(np.clip(_SAMPLES * rng.uniform(0.2, 1) // (nm.slot * nm.oversampling), 12, 200))
    while True:
        scheme, modulation = str(rng.choice(sorted(SCHEMES))), str(rng.choice(MODULATIONS))
        if scheme == "da-frfdm-eigen" and size > 128:  # its search takes seconds a block there
            continue
        try:
            side = str(rng.choice(["known", "signalled", "blind"]))
            return build_frame(FrameFormat(scheme, modulation, blocks, nm, {}, side), int(rng.integers(1000)))
        except ValueError:  # not every scheme takes every grid
            continue


def _told(frame, samples):
    """EVM and BER of one frame on its own time base, given each block's common phase and one tap a subcarrier."""
    nm, scheme, data = frame.format.numerology, frame.format.make_scheme(), frame.format.data_subcarriers
    size, start = nm.subcarriers * nm.oversampling, int(nm.window_start * nm.oversampling)
    rows = samples.reshape(len(frame.format.layout), -1)[frame.format.layout == DATA]
    seen = fft.fft(rows[:, start : start + size])[:, nm.bins]
    sent = scheme.precode(frame.symbols, frame.side_info)[:, nm.active]
    phases = np.ones((len(seen), 1))
    for _ in range(3):
        channel = np.sum(seen * np.conj(sent * phases), axis=0) / np.sum(abs(sent) ** 2, axis=0)
        phases = np.exp(1j * np.angle(np.sum(seen * np.conj(sent * channel), axis=1, keepdims=True)))
    grid = np.zeros((len(seen), nm.subcarriers), complex)
    grid[:, nm.active] = sent + (seen / (channel * phases) - sent) / np.sqrt(1 - 1 / len(seen))
    symbols, wanted = scheme.decode(grid, frame.side_info)[:, data], frame.symbols[:, data]
    evm_db = 10 * np.log10(np.sum(abs(symbols - wanted) ** 2) / np.sum(abs(wanted) ** 2))
    if not (constellation := make_constellation(frame.format.modulation)):
        return evm_db, None
    wrong = (constellation.decide(symbols) ^ constellation.decide(wanted)).astype(np.uint16).ravel()
    return evm_db, np.unpackbits(wrong.view(np.uint8)).sum() / wrong.size / constellation.bits_per_symbol


def try_bench(seed):
    rng = np.random.default_rng(seed)
    frame = _draw_frame(rng)
    nm, period = frame.format.numerology, len(frame.samples)
    rate_hz, band_hz = nm.sample_rate_hz, nm.bandwidth_hz
    saturation_db, snr_db, edge_rad = rng.uniform(4, 16), rng.uniform(8, 55), rng.uniform(-0.5, 0.5)
    walk_dbc, dc_dbc = rng.uniform(-110, -85), rng.uniform(-50, 0)
    ppm, start = rng.uniform(-40, 40), rng.uniform(0, period)
    carrier_hz = min(10 ** rng.uniform(9, np.log10(40e9)), (0.4 * rate_hz - 0.5 * band_hz) / abs(ppm * 1e-6))
    output = group_delay(rapp(frame.samples, saturation_db), rate_hz, band_hz / 2, edge_rad)

    # The told receiver has the same noise and phase noise, so both are laid on the loop before it is sampled.
    step_rad = 2 * np.pi * 1e4 * np.sqrt(10 ** (walk_dbc / 10) / rate_hz)
    walk_rad = np.cumsum(step_rad * rng.standard_normal(period))
    walk_rad -= walk_rad[-1] * np.arange(1, period + 1) / period
    output = noise(output * np.exp(1j * walk_rad), rate_hz, band_hz, snr_db, seed)
    told_evm_db, told_ber = _told(frame, output)
    capture = looped(output, 1.001 + 3 / len(frame.format.layout), start, ppm)
    capture *= np.exp(
        2j * np.pi * (ppm * 1e-6 * carrier_hz / rate_hz * np.arange(len(capture)) + rng.random())
    )
    capture += 10 ** (dc_dbc / 20) * np.exp(2j * np.pi * rng.random())

    bench = (
        f"{frame.format.scheme}, {frame.format.modulation}, {frame.format.side_information}, {frame.format.blocks} "
        f"blocks of {nm.subcarriers}; SNR {snr_db:.0f} dB, walk {walk_dbc:.0f} dBc/Hz, DC {dc_dbc:.0f} dBc, "
        f"{ppm:.0f} ppm, {ppm * 1e-6 * carrier_hz / band_hz:.3f} bands off"
    )
    told = seed, bench, round(told_evm_db, 2), told_ber is not None and told_ber < 1e-3
    try:
        measured = measure_frame(capture, rate_hz, frame)
    except ReceiveError as error:
        return Outcome(*told, reason=str(error))
    return Outcome(*told, round(measured.evm_db, 2), measured.bit_errors and measured.bit_errors.ratio)
