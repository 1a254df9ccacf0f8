"""The receiver's cost against one FFT, and how often it gets the side information wrong."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft

from tests.impair import impair
from waveforms import FrameFormat, align, build_frame, measure_frame

ROUGH = {"start": 51234.37, "offset_hz": 12e3, "ppm": 20}


def _cost(what: str, capture: np.ndarray, measure: Callable[[np.ndarray], object]) -> None:
    single, times = capture.astype(np.complex64), []
    for _ in range(12):
        start = time.process_time()
        fft.fft(capture)
        middle = time.process_time()
        measure(single)
        times.append((middle - start, time.process_time() - middle))
    fft_s, measure_s = np.min(times, axis=0)
    print(f"a million samples, {what}: {measure_s / fft_s:.1f} FFTs, {1e3 * measure_s:.0f} ms")


def main() -> None:
    for blocks, side, what in (
        (1340, "known", "one long frame (target 10)"),
        (200, "known", "a looped 200-block frame (target 10)"),
        (200, "signalled", "the same, signalled, so received twice"),
    ):
        frame = build_frame(FrameFormat("da-frfdm-exhaustive", blocks=blocks, side_information=side))
        capture = impair(frame, periods=1.001e6 / len(frame.samples), snr_db=30, **ROUGH)[:1_000_000]
        _cost(what, capture, partial(measure_frame, rate_hz=5e6, frame=frame))
        if blocks == 1340:
            _cost("aligned with it as a plain reference", capture, partial(align, reference=frame.samples))

    for scheme, mode in (("da-frfdm", "signalled"), ("slm", "signalled"), ("da-frfdm", "blind")):
        wrong = 0.0
        for seed in range(100):
            frame = build_frame(FrameFormat(scheme, side_information=mode), seed)
            measured = measure_frame(impair(frame, snr_db=22, seed=seed, **ROUGH), 5e6, frame)
            wrong += measured.side_info_error_rate * len(measured.sent)
        print(f"{scheme}, {mode}, 22 dB SNR: {wrong:.0f} of 20,000 blocks wrong (target under 20)")
