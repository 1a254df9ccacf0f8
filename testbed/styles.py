"""One label, colour and marker for each scheme, the same in every figure."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Style:
    label: str
    colour: str
    marker: str


# The first seven are Okabe and Ito's colour-blind-safe palette; the markers tell the curves apart in grey too.
_STYLES = {
    "ofdm": Style("OFDM", "#000000", "o"),
    "clipping": Style("Clipping", "#E69F00", "v"),
    "slm": Style("SLM", "#56B4E9", "s"),
    "pts": Style("PTS", "#009E73", "^"),
    "da-frfdm": Style("DA-FrFDM, Algorithm 1", "#D55E00", "D"),
    "da-frfdm-exhaustive": Style("DA-FrFDM, all angles", "#0072B2", "P"),
    "da-frfdm-eigen": Style("DA-FrFDM, eigenvector", "#CC79A7", "X"),
    "dft-s-ofdm": Style("DFT-spread OFDM", "#882255", "*"),
    "tone-reservation": Style("Tone reservation", "#8A5A2B", "h"),
    # The starting plans' variants.
    "slm-1560": Style("slm-1560", "#332288", "p"),
    "ofdm-cfr": Style("ofdm-cfr", "#999933", "<"),
}
_SPARES = (
    ("#A64DFF", ">"),
    ("#00C8C8", "d"),
    ("#FF1F8F", "H"),
    ("#4DC400", "8"),
    ("#1B4D3E", "+"),
    ("#E0D000", "x"),
)


def styles_of(names: Iterable[str]) -> dict[str, Style]:
    """For schemes that share a figure. Any other name is its own label, and gets a style that none of the rest has.

    After the spares come the styles of the schemes that are absent. Beyond those, colours return with other markers.
    """
    names = list(dict.fromkeys(names))
    absent = [style for name, style in _STYLES.items() if name not in (*names, "ofdm")]
    looks = [*_SPARES, *((style.colour, style.marker) for style in absent)]
    found = {name: _STYLES[name] for name in names if name in _STYLES}
    for number, name in enumerate(name for name in names if name not in _STYLES):
        lap, place = divmod(number, len(looks))
        found[name] = Style(name, looks[place][0], looks[(place + lap) % len(looks)][1])
    return found


def style_of(name: str) -> Style:
    return styles_of([name])[name]
