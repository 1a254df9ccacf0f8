"""What is known of the hardware: amplifier models and their fits, predistorters, and a bench's calibration."""

from calibration.amplifiers import Amplifier, ModelRangeWarning, Polynomial, Rapp, Saleh
from calibration.bench import Calibration, load_calibration
from calibration.fitting import Fit, Orders, fit_model
from calibration.models import load_model, save_model
from calibration.predistortion import Predistorter, load_predistorter, save_predistorter

__all__ = [
    "Amplifier",
    "Calibration",
    "Fit",
    "ModelRangeWarning",
    "Orders",
    "Polynomial",
    "Predistorter",
    "Rapp",
    "Saleh",
    "fit_model",
    "load_calibration",
    "load_model",
    "load_predistorter",
    "save_model",
    "save_predistorter",
]
