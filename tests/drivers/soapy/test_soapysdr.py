"""The driver on real SoapySDR, with the virtual radio behind it."""

import sys

import pytest

from tests.drivers.usrp.virtual_radio import DEBIAN_UHD

pytestmark = [
    pytest.mark.pyuhd,
    pytest.mark.skipif(
        not (DEBIAN_UHD.parent / "SoapySDR.py").exists(), reason="needs Debian's python3-soapysdr"
    ),
]


@pytest.mark.parametrize("like", ["itself", "hackrf"])
def test_levels_faults_and_fresh_samples(run_isolated, like):
    done = run_isolated([sys.executable, "-m", "tests.drivers.soapy.scenarios", like])
    assert done.returncode == 0, done.stderr
