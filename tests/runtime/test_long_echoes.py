"""ETU's last echo passes the default guards, so the pilot's echo lands on data."""

import numpy as np
import pytest

from otfs_runtime import FrameFormat, Receiver
from otfs_runtime._signal import expected_errors
from radio import simulated


@pytest.mark.parametrize(("snr_db", "speed_kmh"), [(30, 120), (40, 400)])
def test_the_pilots_echo_costs_no_bits_or_else_shows_in_the_llrs(snr_db, speed_kmh):
    (samples, bits, _), _ = simulated(
        FrameFormat(), 80, profile="etu", snr_db=snr_db, speed_kmh=speed_kmh
    )

    frames = list(Receiver().receive(samples))
    assert (np.stack([each.bits for each in frames]) != bits).sum() <= 2
    assert not any(each.damaged for each in frames)

    llr = np.stack([each.llr for each in Receiver(refine=0).receive(samples)])
    wrong = (llr < 0) != bits
    assert 30 < wrong.sum() < expected_errors(llr)
    assert (abs(llr[wrong]) > 10).mean() < 0.05
