"""Files that hold pilots and no channel."""

import numpy as np
import pytest

from otfs_runtime import (
    Conventions,
    Detector,
    FrameFormat,
    OtfsError,
    Qam,
    TapChannel,
    detect_file,
    to_grid,
    to_samples,
)
from workspaces import ENERGY, Style, save, simulate

CHANNEL = ("chan_coef", "l_i", "k_i")


def without_channel(seed=0, **fields):
    style = Style(**{"cells": "guarded pilot", "grid": (32, 16), "snr_db": 22} | fields)
    space = simulate(style, np.random.default_rng(seed))
    variables = {k: v for k, v in space.variables.items() if k not in CHANNEL}
    return space, variables


def impulse(first=0, value=12.3):
    return {"xp": value, "kp": 5 + first, "lp": 8 + first}


def errors(result, space):
    return (result.detection.bits.reshape(space.bits.shape) != space.bits)[:, space.mask].sum()


@pytest.mark.parametrize("guard", ["frame-cp", "slot-cp", "frame-zp", "slot-zp", "ideal"])
def test_about_as_good_as_the_true_channel(tmp_path, guard):
    space, variables = without_channel(
        guard=guard, modulation="16qam", truth="x", frames=8, snr_db=19, container="npz"
    )
    informed = detect_file(save(space.variables, "npz", tmp_path))
    result = detect_file(save(variables, "npz", tmp_path))
    assert result.bit_errors == errors(result, space) <= 1.5 * informed.bit_errors + 15
    assert any("estimated from the pilots in the variable X" in note for note in result.notes)
    assert not any("estimated" in note for note in informed.notes)


@pytest.mark.parametrize("form", ["grid", "from 0", "from 1", "dB"])
@pytest.mark.parametrize(("has_noise", "unnormalised"), [(False, False), (True, True)])
def test_each_way_to_state_the_pilot(tmp_path, form, has_noise, unnormalised):
    space, variables = without_channel(3, modulation="16qam", snr_db=28, unnormalised=unnormalised)
    value = 12.3 * ENERGY["16qam"] ** (0.5 * unnormalised)
    grid = np.zeros((32, 16))
    grid[8, 5] = value
    variables |= {
        "grid": {"pilot_grid": grid},
        "from 0": impulse(0, value + 0j),
        "from 1": impulse(1, value),
        "dB": {"pilot_db": 20 * np.log10(12.3), "pilot_doppler": 6, "pilot_delay": 9},
    }[form]
    if not has_noise:
        del variables["sigma_2"]
    # A pilot in dB hides the symbols' scale, and with it their labels.
    given = Conventions(labels="matlab" if unnormalised and form == "dB" else None)
    result = detect_file(save(variables, "mat", tmp_path), given)
    assert (result.modulation, result.problem, errors(result, space)) == ("16qam", None, 0)


def test_the_stored_data_never_helps(tmp_path):
    space, variables = without_channel(modulation="16qam", truth="x", snr_db=15, container="npz")
    given = Conventions(guard="frame-cp", modulation="16qam", layout="NM")
    with_truth = detect_file(save(variables, "npz", tmp_path), given)
    variables |= {"pilots": variables.pop("X") * ~space.mask, "mask": space.mask}
    blind = detect_file(save(variables, "npz", tmp_path), given)
    assert with_truth.bit_errors > 0
    np.testing.assert_allclose(blind.detection.llr, with_truth.detection.llr, atol=0.05)


def test_two_antennas(tmp_path):
    space, variables = without_channel(antennas=2, truth="x")
    assert errors(detect_file(save(variables, "mat", tmp_path), passes=6), space) == 0


def test_a_weak_pilot_inside_a_doppler_guard(tmp_path):
    rng, layout = np.random.default_rng(0), {"pilot_delay": 20, "pilot_doppler": 8}
    layout = FrameFormat(modulation="qpsk", pilot_db=11, pilot_guard=4, doppler_guard=4, **layout)
    x = Qam("qpsk").modulate(rng.integers(0, 2, (16, 64, 2))) * layout.data_mask + layout.pilots
    channel = TapChannel.from_paths([0.6j, -0.6, 0.4, 0.3j], [0, 1, 3, 4], [2, -1, 0, -2], (64, 16))
    y = channel.apply(x) + rng.normal(0, 0.07, (16, 64, 2)) @ [1, 1j]
    result = detect_file(save({"y": y, "x": x}, "npz", tmp_path))
    assert (result.bit_errors, result.problem) == (0, None)


def test_time_samples_of_a_fading_channel(tmp_path):
    rng, layout = np.random.default_rng(1), FrameFormat()
    bits, mask = rng.integers(0, 2, (12, 16, 64, 4)), layout.data_mask
    x = Qam("16qam").modulate(bits) * mask + layout.pilots
    gains = rng.normal(0, 40**-0.5, (12, 20, 2)) @ [1, 1j]
    delays, dopplers = np.repeat([0, 0.4, 1.3, 3.6], 5), 1.5 * np.cos(rng.uniform(0, 7, (12, 20)))
    channel = TapChannel.from_paths(gains, delays, dopplers, (64, 16), pulse="raised-cosine")
    samples = to_samples(channel.apply(x)) + rng.normal(0, 0.07, (12, 1024, 2)) @ [1, 1j]
    y = to_grid(samples, 64) - channel.apply(layout.pilots + 0 * x)
    informed = Detector.load("vamp-gnn-16qam").detect(y, channel, 0.0098, mask=mask)
    result = detect_file(save({"r": samples, "x": x}, "npz", tmp_path))
    assert result.bit_errors < 2.5 * (informed.bits != bits)[:, mask].sum()


def test_named_pilots_win_over_a_stored_channel(tmp_path):
    space, _ = without_channel()
    variables = space.variables | impulse(1) | {"chan_coef": np.ones(4, complex)}
    path = save(variables, "mat", tmp_path)
    result = detect_file(path, Conventions(names={"pilots": "xp"}))
    assert (result.problem, errors(result, space)) == (None, 0)
    with pytest.raises(OtfsError, match="not both"):
        detect_file(path, Conventions(names={"pilots": "xp", "gains": "chan_coef"}))


@pytest.mark.parametrize("has_noise", [True, False])
@pytest.mark.parametrize("wrong", [{"xp": 12.3 * np.exp(0.6j)}, {"xp": 5.0}, {"lp": 13}, {"kp": 9}])
def test_a_wrong_pilot_is_mended_or_flagged(tmp_path, wrong, has_noise):
    space, variables = without_channel(3, modulation="16qam", snr_db=28, names_modulation=True)
    if not has_noise:
        del variables["sigma_2"]
    path = save(variables | impulse(1) | wrong, "mat", tmp_path)
    try:
        result = detect_file(path, Conventions(guard="frame-cp", layout="MN"))
        said = result.problem
    except OtfsError as error:
        said = str(error)
    assert "pilots" in said if said else errors(result, space) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data_grid": None}, "mask: is needed"),
        ({"lp": None}, "pilot_delay and pilot_doppler"),
        ({"lp": 99}, "pilot_delay and pilot_doppler"),
        ({"xp": np.ones((3, 5))}, "the shape of y"),
        ({"lp": 25}, "a cell that has no data"),
        ({"xp": 0.0}, "a cell that has no data"),
        ({"xp": np.nan}, "pilots: .*NaN"),
        ({"xp": None}, "--var pilots=NAME"),
        ({"Y": np.zeros((32, 16), complex)}, "all zero"),
    ],
)
def test_what_is_missing_is_named(tmp_path, change, message):
    variables = without_channel()[1] | impulse(1) | change
    with pytest.raises(OtfsError, match=message):
        detect_file(save({k: v for k, v in variables.items() if v is not None}, "mat", tmp_path))
