"""What a receiver that has only the pilots does next: read the side information, decide, and equalise again."""

from dataclasses import replace

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.constellations import Constellation, make_constellation
from waveforms.frame import DATA, HEADER, FrameFormat
from waveforms.receiver.acquisition import ReceiveError
from waveforms.receiver.blind import recover_angles
from waveforms.receiver.decisions import Code, Follower
from waveforms.receiver.demodulation import Received, ReceiverOptions, equalise
from waveforms.receiver.equaliser import fit_channel
from waveforms.signalling import decode_side_info


def _spread(values: Complex, places: Integers, size: int) -> Complex:
    grid = np.zeros((len(values), size), complex)
    grid[:, places] = values
    return grid


def _header_code() -> Code:
    qpsk = make_constellation("qpsk")
    assert qpsk is not None
    return Code(
        qpsk,
        lambda rows, values: (values, np.zeros(len(rows), np.int64)),
        lambda symbols, _: symbols,
        scaled=True,
    )


def _data_code(
    frame_format: FrameFormat, constellation: Constellation, signalled: Integers, weights: Real
) -> Code:
    """``signalled`` has each slot's side information, which a blind receiver finds afresh at every trial."""
    nm, scheme, data = frame_format.numerology, frame_format.make_scheme(), frame_format.data_subcarriers

    def decode(rows: Integers, values: Complex) -> tuple[Complex, Integers]:
        grid = _spread(values, nm.active, nm.subcarriers)
        side_info = (
            recover_angles(grid, scheme, constellation, weights) if frame_format.blind else signalled[rows]
        )
        return scheme.decode(grid, side_info)[:, data], side_info

    def precode(symbols: Complex, side_info: Integers) -> Complex:
        return scheme.precode(_spread(symbols, data, nm.subcarriers), side_info)[:, nm.active]

    return Code(constellation, decode, precode)


def _read_header(soft: Complex, received: Received, frame_format: FrameFormat) -> Integers:
    """Each data block's side information, from the header of its own frame's worth of slots."""
    header, scheme = np.flatnonzero(frame_format.layout == HEADER), frame_format.make_scheme()
    if not len(header):
        return received.side_info
    if not np.isin(header, received.slot_index).all():
        raise ReceiveError("the capture is too short: it misses part of the frame's header")
    length = min(len(frame_format.layout), len(received.slot_index))
    rows = np.argmax(received.slot_index[:length] == header[:, None], axis=1)
    frames = soft.reshape(-1, length, soft.shape[1])
    blocks = received.blocks[: len(received.blocks) // len(frames)]
    words = [frame[rows].ravel()[frame_format.header_places[blocks]] for frame in frames]
    return decode_side_info(np.concatenate(words), scheme.side_bits, scheme.choices)


def on_decisions(
    received: Received, frame_format: FrameFormat, options: ReceiverOptions
) -> tuple[Received, Complex]:
    """``received`` was equalised on its pilots. Also returns the frame as decided, [slots, N].

    Gaussian symbols cannot be decided, and stay as they are.
    """
    nm, kinds = frame_format.numerology, frame_format.layout[received.slot_index]
    header, data = np.flatnonzero(kinds == HEADER), np.flatnonzero(kinds == DATA)
    weights: Real = np.zeros(nm.subcarriers)
    weights[nm.active] = np.abs(received.channel) ** 2
    pilots = frame_format.pilot_grid()[received.slot_index][:, nm.active]
    follower = Follower(
        received.equalised[:, nm.active], pilots, nm.bins, weights[nm.active], options.tracking
    )
    follower.follow(_header_code(), header)
    side_info = np.zeros(len(kinds), np.int64)
    side_info[data] = _read_header(follower.steadied * weights[nm.active], received, frame_format)
    if constellation := make_constellation(frame_format.modulation):
        follower.follow(_data_code(frame_format, constellation, side_info, weights), data)

    seen = follower.steadied * received.channel
    fit = fit_channel(seen, follower.sent, options.equaliser, options.tracking)
    equalised = equalise(seen, follower.sent, fit, nm)
    if frame_format.blind:  # again, now that the channel is better known
        side_info[data] = recover_angles(equalised[data], frame_format.make_scheme(), constellation, weights)
    decided = frame_format.pilot_grid()
    decided[np.ix_(received.slot_index, nm.active)] = follower.sent
    return replace(received, equalised=equalised, symbols=equalised[data], side_info=side_info[data]), decided
