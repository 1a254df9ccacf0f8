"""What each figure means. Tools disagree by decibels over these, so every log and report carries them."""

DEFINITIONS = {
    "power": (
        "Mean power over the whole frame, in dBm, at the amplifier's input and output connectors. The capture is "
        "divided by the point's response_db (declared path, step attenuator and calibration) after the "
        "receiver_image is taken out."
    ),
    "papr": "Peak over mean power of the whole frame, as played and as captured. The CCDF is of single blocks.",
    "evm": (
        "RMS error of the equalised symbols against the sent ones, over the sent symbols' mean power. Corrected "
        "first: delay, carrier and clock offset, DC, LO leakage, and with tracking each block's common phase. "
        "The share of the error that equaliser and tracking absorb is given back. A file's EVM is the error inside its "
        "band against what was sent, after the same corrections."
    ),
    "aclr": (
        "Power in the main band over that in an equally wide band at ± the spacing, in positive dB. Welch, Hann "
        "window, 50 % overlap, segments of 4096 samples or more, edge bins weighted."
    ),
    "ber": (
        "Hard decisions on Gray labels (quasi-Gray for cross QAM), with a 95 % Clopper-Pearson interval widened "
        "for errors that cluster in blocks. No errors gives an upper bound. Gaussian symbols have MSE instead."
    ),
    "efficiency": "Drain efficiency is Pout/Pdc and PAE is (Pout − Pin)/Pdc, from the drain supply's readings.",
    "best": (
        "The highest output power that meets the limits, interpolated between measured levels and never "
        "extrapolated. Its 95 % interval covers payload and noise, not calibration error or drift."
    ),
    "mask": (
        "The least, over all offsets from the carrier that the capture holds, of the mask's limit over the power in "
        "its measurement bandwidth, in dB. Positive passes."
    ),
    "fairness": "All schemes get the same payload, frame, taper and mean power, and alternate in time. "
    "A tuned scheme is shown at its best setting. Schemes tie if the 95 % interval of their difference includes zero.",
}
