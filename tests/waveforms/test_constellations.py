import numpy as np
import pytest
from comnumpy.core.utils import get_alphabet

from waveforms.constellations import MODULATIONS, bit_errors, make_constellation, random_symbols

QAMS = [name for name in MODULATIONS if name not in ("gaussian", "pi/2-bpsk")]


@pytest.mark.parametrize("name", QAMS)
def test_slicer_finds_the_nearest_point_near_and_far(name):
    constellation = make_constellation(name)
    assert len(set(constellation.points)) == 2**constellation.bits_per_symbol
    assert np.mean(abs(constellation.points) ** 2) == pytest.approx(1)
    symbols = 1.5 * random_symbols("gaussian", (2, 3, 300), 1)
    distances = abs(symbols[..., None] - constellation.points)
    assert np.array_equal(constellation.decide(symbols), distances.argmin(-1))


@pytest.mark.parametrize("name", QAMS)
def test_neighbours_differ_in_one_bit_or_nearly(name):
    points = make_constellation(name).points
    distances = abs(points[:, None] - points)
    neighbours = np.isclose(distances, distances[distances > 0].min())
    penalty = bit_errors(*np.nonzero(neighbours)).mean()
    assert penalty <= {"32qam": 1.16, "128qam": 1.07}.get(name, 1)


@pytest.mark.parametrize("order", [16, 32, 64, 128, 256])
def test_points_are_those_of_comnumpy(order):
    theirs = np.asarray(get_alphabet("QAM", order))
    constellation = make_constellation(f"{order}qam")
    assert len(set(constellation.decide(theirs))) == order
    assert abs(constellation.points[constellation.decide(theirs)] - theirs).max() < 1e-3


@pytest.mark.parametrize("name", MODULATIONS)
def test_payloads_have_unit_power_and_extend(name):
    symbols = random_symbols(name, (400, 64), 3)
    assert np.mean(abs(symbols) ** 2) == pytest.approx(1, abs=0.01)
    assert abs(np.mean(symbols**2)) < 0.03
    assert np.array_equal(symbols[:5], random_symbols(name, (5, 64), 3))
    assert not np.array_equal(symbols, random_symbols(name, (400, 64), 4))


def test_bit_errors_counts_differing_bits():
    assert bit_errors(np.array([0, 5, 1023]), np.array([0, 6, 0])).tolist() == [0, 2, 10]


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="64qam"):
        make_constellation("63qam")
    with pytest.raises(ValueError, match="NaN"):
        make_constellation("qpsk").decide(np.array([np.nan]))
