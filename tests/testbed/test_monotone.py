import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from testbed.offline.monotone import interpolate


@pytest.mark.parametrize("levels", [2, 3, 4, 9])
def test_it_is_scipys_curve_through_turns_and_flats(levels):
    rng = np.random.default_rng(levels)
    x, y = np.cumsum(rng.uniform(0.01, 2, levels)), rng.integers(-3, 4, (levels, 200)) * 1.7
    at = np.append(x, np.linspace(x[0] - 0.1, x[-1] + 0.1, 50))
    for values, places in ((y, at), (y[:, 0], at), (y, x[0] + 0.005), (y[:, 1], x[-1])):
        found, expected = interpolate(x, values, places), PchipInterpolator(x, values)(places)
        assert found.shape == expected.shape
        assert np.abs(found - expected).max() < 1e-10


@pytest.mark.parametrize(("x", "y"), [([1.0], [1.0]), ([1.0, 1.0], [1.0, 2.0]), ([0.0, 1.0], [1.0, np.nan])])
def test_it_refuses_what_is_no_curve(x, y):
    with pytest.raises(ValueError, match="rising levels"):
        interpolate(np.array(x), np.array(y), 1.0)
