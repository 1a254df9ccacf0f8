"""The figures of the link: bit errors, and errors in the side information.

EVM and ACLR judge the amplifier, so they are measured knowing the whole frame. These judge what a real receiver
would get, so in the signalled and blind modes they come from one that has only the capture and the format.
"""

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Integers
from waveforms.constellations import bit_errors, make_constellation
from waveforms.frame import DATA, HEADER, Frame
from waveforms.metrics import BitErrors, count_bit_errors, mean_power
from waveforms.receiver.acquisition import ReceiveError, WrongSignalError
from waveforms.receiver.chain import all_known, receive_unaided
from waveforms.receiver.demodulation import Received, ReceiverOptions

_NO_LOCK = "a receiver with only the pilots did not lock; try a shorter waveform.pilot_interval"
_HARMLESS = 0.1  # of a constellation's spacing: an error this small causes no wrong decision


@dataclass(frozen=True, eq=False)
class Link:
    bit_errors: BitErrors | None
    side_info: Integers  # of each of the frame's blocks, as it was read
    side_info_error_rate: float | None = None
    warnings: tuple[str, ...] = ()


def _bit_errors(received: Received, frame: Frame) -> BitErrors | None:
    if not (constellation := make_constellation(frame.format.modulation)):
        return None
    data = frame.format.data_subcarriers
    decided, sent = (
        constellation.decide(x[:, data]) for x in (received.symbols, frame.symbols[received.blocks])
    )
    return count_bit_errors(bit_errors(decided, sent).sum(axis=1), len(data) * constellation.bits_per_symbol)


def _has_locked(unaided: Received, aided: Received, frame: Frame) -> bool:
    """Whether its error is within 3 dB of the analyser's, in the blocks that it has to decide."""
    constellation, grid = make_constellation(frame.format.modulation), all_known(frame).grid
    kinds = (HEADER, DATA) if constellation else (HEADER,)
    errors = []
    for received in (unaided, aided):
        rows = np.isin(frame.format.layout[received.slot_index], kinds)
        errors.append(
            mean_power((received.equalised - grid[received.slot_index])[rows]) if rows.any() else 0.0
        )
    return (
        errors[0] <= 2 * errors[1] + (_HARMLESS * (constellation.spacing if constellation else 2**0.5)) ** 2
    )


def judge_link(
    samples: Complex, rate_hz: float, frame: Frame, aided: Received, options: ReceiverOptions | None
) -> Link:
    if frame.format.side_information == "known":
        return Link(_bit_errors(aided, frame), frame.side_info)
    try:
        unaided = receive_unaided(samples, rate_hz, frame.format, options)
        if not _has_locked(unaided, aided, frame):
            raise WrongSignalError
    except ReceiveError as error:
        reason = _NO_LOCK if isinstance(error, WrongSignalError) else error
        return Link(
            None, frame.side_info, warnings=(f"no bit or side-information errors were counted: {reason}",)
        )
    if frame.format.make_scheme().choices == 1:
        return Link(_bit_errors(unaided, frame), frame.side_info)
    side_info = frame.side_info.copy()
    side_info[unaided.blocks] = unaided.side_info
    wrong = unaided.side_info != frame.side_info[unaided.blocks]
    warning = "the side information of some blocks was read wrongly, which costs bits but is not in the EVM"
    return Link(
        _bit_errors(unaided, frame), side_info, float(wrong.mean()), (warning,) if wrong.any() else ()
    )
