import numpy as np
import pytest

from calibration import load_model
from testbed.live.servo import START_BELOW_DB, servo
from tests.testbed.helpers import run_in
from waveforms import FrameFormat, build_frame


@pytest.mark.parametrize("model", ["rapp", "saleh", "gan-doherty"])
@pytest.mark.parametrize("scheme", ["ofdm", "da-frfdm"])
@pytest.mark.parametrize("gain_error_db", [-2, 0, 2])
def test_it_lands_from_below_in_five_captures(model, scheme, gain_error_db):
    amplifier, x = (
        load_model(model).rated(30 + gain_error_db, 40),
        build_frame(FrameFormat(scheme, blocks=10)).samples,
    )
    for target_dbm in np.arange(20, 37.1, 0.5):
        outputs = []

        def measure(input_dbm, outputs=outputs):
            outputs.append(10 * np.log10(np.mean(np.abs(amplifier.static(x * 10 ** (input_dbm / 20))) ** 2)))
            return outputs[-1]

        assert servo(measure, target_dbm, target_dbm - 30 - START_BELOW_DB, 20).reached
        assert len(outputs) <= 5
        assert outputs[-1] == pytest.approx(target_dbm, abs=0.05)
        assert max(outputs) < target_dbm + 0.2


def test_on_the_bench_it_levels_the_schemes_and_reports_a_target_out_of_reach(tmp_path):
    points = run_in(
        tmp_path, "payload.blocks=20", "sweep.schemes=ofdm,slm", "sweep.output_dbm=[36,41]"
    ).analyze()
    assert [point.output_dbm for point in points[:2]] == pytest.approx([36, 36], abs=0.05)
    assert [point.target_reached for point in points] == [True, True, False, False]
    for point in points[2:]:
        assert "could not be reached" in point.warnings[0]
        assert point.input_dbm + point.papr_db <= 25
