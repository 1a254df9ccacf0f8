"""One label, colour and marker for each scheme, the same in every figure."""

import zlib
from dataclasses import dataclass


@dataclass(frozen=True)
class Style:
    label: str
    colour: str
    marker: str


# Okabe and Ito's colour-blind-safe palette; the markers tell the curves apart in grey too.
_STYLES = {
    "ofdm": Style("OFDM", "#000000", "o"),
    "clipping": Style("Clipping", "#E69F00", "v"),
    "slm": Style("SLM", "#56B4E9", "s"),
    "pts": Style("PTS", "#009E73", "^"),
    "da-frfdm": Style("DA-FrFDM, Algorithm 1", "#D55E00", "D"),
    "da-frfdm-exhaustive": Style("DA-FrFDM, all angles", "#0072B2", "P"),
    "da-frfdm-eigen": Style("DA-FrFDM, eigenvector", "#CC79A7", "X"),
}
_SPARE_COLOURS = ("#332288", "#882255", "#999933", "#44AA99", "#CC6677", "#AA4499", "#117733")
_SPARE_MARKERS = ("<", ">", "p", "h", "*", "d")


def style_of(name: str) -> Style:
    """The scheme's style. Any other name is its own label, and gets the same spare style every time."""
    if name in _STYLES:
        return _STYLES[name]
    number = zlib.crc32(name.encode(errors="replace"))
    return Style(
        name, _SPARE_COLOURS[number % len(_SPARE_COLOURS)], _SPARE_MARKERS[number % len(_SPARE_MARKERS)]
    )
