"""Amplifier models by name or from a file."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from calibration.amplifiers import Amplifier, Polynomial, Rapp, Saleh, polynomial_terms, require_terms
from calibration.doherty import GAN_DOHERTY_WIDEBAND
from calibration.storage import load_record, save_record

FORMAT_VERSION = 2  # which adds the conjugate terms; a model without them is still written as version 1
_KINDS: dict[str, type[Rapp | Saleh | Polynomial]] = {"rapp": Rapp, "saleh": Saleh, "polynomial": Polynomial}

# The static curve of a 3.5 GHz GaN Doherty, fitted to the APA_200MHz capture of OpenDPD (TU Delft,
# Apache-2.0). To refit it, in that data set's folder:
#   testbed fit train_output.csv --reference train_input.csv --model mp --taps 1 -o gan-doherty.h5
GAN_DOHERTY = Polynomial(
    terms=polynomial_terms(order=4, taps=1),
    coefficients=np.array(
        [1.14270 + 0.08845j, 0.07120 + 0.65254j, 0.36824 - 3.46180j, -1.09879 + 4.08098j, 0.47377 - 1.67883j]
    ),
    max_amplitude=0.99683,
)
BUILT_IN: dict[str, Amplifier] = {
    "rapp": Rapp(),
    "saleh": Saleh(),
    "gan-doherty": GAN_DOHERTY,
    "gan-doherty-wideband": GAN_DOHERTY_WIDEBAND,
}


def save_model(path: str | Path, model: Amplifier) -> None:
    for name, kind in _KINDS.items():
        if isinstance(model, kind):
            record = {field.name: getattr(model, field.name) for field in fields(kind)}
            version = FORMAT_VERSION if isinstance(model, Polynomial) and model.terms.shape[1] > 3 else 1
            save_record(Path(path), "model", version, {"model": name, **record})
            return
    raise ValueError(f"a {type(model).__name__} has no file format")


def load_model(name: str | Path) -> Amplifier:
    """A built-in model (see ``BUILT_IN``), or a file written by ``testbed fit``."""
    if isinstance(name, str) and name in BUILT_IN:
        return BUILT_IN[name]
    if not Path(name).is_file():
        raise FileNotFoundError(f"{name} is no model file, nor one of {', '.join(BUILT_IN)}")
    record = load_record(Path(name), "model", FORMAT_VERSION)
    try:
        model = _KINDS[record.pop("model")](**record)
        if isinstance(model, Polynomial):
            require_terms(model.terms, model.coefficients, model.max_amplitude)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is a damaged model file: {error}") from error
    return model
