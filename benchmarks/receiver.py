"""The receiver's cost against one FFT, and how often it gets the side information wrong."""

import time

import numpy as np
from scipy import fft

from tests.impair import impair
from waveforms import FrameFormat, build_frame, measure_frame

ROUGH = {"start": 51234.37, "offset_hz": 12e3, "ppm": 20}


def main() -> None:
    for blocks, what in ((1340, "one long frame"), (200, "a looped 200-block frame")):
        frame = build_frame(FrameFormat("da-frfdm-exhaustive", blocks=blocks))
        capture = impair(frame, periods=1.001e6 / len(frame.samples), snr_db=30, **ROUGH)[:1_000_000]
        single = capture.astype(np.complex64)
        times = []
        for _ in range(12):
            start = time.perf_counter()
            fft.fft(capture)
            middle = time.perf_counter()
            measured = measure_frame(single, 5e6, frame)
            measured.aclr_db(-1), measured.aclr_db(1)
            times.append((middle - start, time.perf_counter() - middle))
        fft_s, measure_s = np.min(times, axis=0)
        print(
            f"a million samples, {what}: {measure_s / fft_s:.1f} FFTs (target 20), {1e3 * measure_s:.0f} ms"
        )

    for scheme, mode in (("da-frfdm", "signalled"), ("slm", "signalled"), ("da-frfdm", "blind")):
        wrong = 0.0
        for seed in range(100):
            frame = build_frame(FrameFormat(scheme, side_information=mode), seed)
            measured = measure_frame(impair(frame, snr_db=22, seed=seed, **ROUGH), 5e6, frame)
            wrong += measured.side_info_error_rate * len(measured.sent)
        print(f"{scheme}, {mode}, 22 dB SNR: {wrong:.0f} of 20,000 blocks wrong (target under 20)")
