"""Signal mathematics without I/O: constellations, the DFrFT, schemes, the frame, its receiver and metrics."""

from waveforms.constellations import MODULATIONS, make_constellation, random_symbols
from waveforms.dfrft import angle_offset, dfrft, eigen_dfrft, idfrft, theta
from waveforms.frame import Frame, FrameFormat, build_frame
from waveforms.masks import Mask, MaskRange, standard_mask
from waveforms.metrics import ccdf, evm_db, papr_db
from waveforms.numerology import Numerology
from waveforms.receiver import ReceiverOptions
from waveforms.receiver.acquisition import ReceiveError
from waveforms.receiver.alignment import align
from waveforms.receiver.measurement import Measurement, measure_frame
from waveforms.schemes import Encoded, PhaseScheme, Scheme, make_scheme
from waveforms.schemes.checking import SchemeError, check_scheme
from waveforms.spectrum import Channels, welch

__all__ = [
    "MODULATIONS",
    "Channels",
    "Encoded",
    "Frame",
    "FrameFormat",
    "Mask",
    "MaskRange",
    "Measurement",
    "Numerology",
    "PhaseScheme",
    "ReceiveError",
    "ReceiverOptions",
    "Scheme",
    "SchemeError",
    "align",
    "angle_offset",
    "build_frame",
    "ccdf",
    "check_scheme",
    "dfrft",
    "eigen_dfrft",
    "evm_db",
    "idfrft",
    "make_constellation",
    "make_scheme",
    "measure_frame",
    "papr_db",
    "random_symbols",
    "standard_mask",
    "theta",
    "welch",
]
