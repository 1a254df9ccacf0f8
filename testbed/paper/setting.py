"""The paper's numerology, and the curves that are compared."""

from dataclasses import replace

from testbed.styles import Style, style_of
from waveforms.schemes import Scheme, make_scheme

SUBCARRIERS = 64
CYCLIC_PREFIX = 10
OVERSAMPLING = 10
SYMBOL_DURATION_S = 128e-6
SAMPLE_INTERVAL_S = SYMBOL_DURATION_S / SUBCARRIERS

MODULATIONS = {"gaussian": "Gaussian", "64qam": "64-QAM", "128qam": "128-QAM"}

CURVES: dict[str, Scheme] = {
    "ofdm": make_scheme("ofdm"),
    "clipping": make_scheme("clipping"),
    "clipping-filtered": make_scheme("clipping", filtered=True),
    "pts-adjacent": make_scheme("pts", partition="adjacent"),
    "pts": make_scheme("pts"),
    "slm": make_scheme("slm"),
    "da-frfdm": make_scheme("da-frfdm"),
    "da-frfdm-eigen": make_scheme("da-frfdm-eigen", grid=128),
    "slm-1560": make_scheme("slm", candidates=1560),
    "da-frfdm-exhaustive": make_scheme("da-frfdm-exhaustive"),
}
# Variants of a scheme keep its colour, and are dashed.
VARIANTS = {
    "clipping-filtered": "Clipping, filtered",
    "pts-adjacent": "PTS, adjacent parts",
    "slm-1560": "SLM, 1560 sequences",
}


def curve_style(curve: str) -> Style:
    style = style_of(CURVES[curve].name if curve in CURVES else curve)
    return replace(style, label=VARIANTS.get(curve, style.label))
