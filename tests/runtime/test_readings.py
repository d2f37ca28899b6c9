"""`detect` finds the conventions of whole workspaces, or says that it cannot."""

import re
import shlex

import numpy as np
import pytest

from otfs_runtime import Conventions, Detector, OtfsError, Qam, TapChannel, detect_file, to_samples
from otfs_runtime._io.workspaces.conventions import relabel
from workspaces import Style, random_style, save, simulate


def made(tmp_path, seed=1, changes=None, **style):
    style = Style(**style)
    space = simulate(style, np.random.default_rng(seed))
    variables = space.variables | (changes(space.variables) if changes else {})
    kept = {name: value for name, value in variables.items() if value is not None}
    return space, save(kept, style.container, tmp_path)


def errors(space, bits):
    return int((bits.reshape(space.bits.shape) != space.bits)[:, space.mask].sum())


def outcome(seed, folder):
    """A result is right if it has about the errors of a detector that is told everything."""
    rng = np.random.default_rng(seed)
    style = random_style(rng)
    space = simulate(style, rng)
    try:
        result = detect_file(save(space.variables, style.container, folder))
    except OtfsError as error:
        return "refused", style, str(error)
    if result.problem:
        return "flagged", style, result.problem
    if result.modulation != style.modulation or result.detection.bits.size != space.bits.size:
        return "wrong", style, result.notes
    pick = (slice(None), slice(None) if style.antennas > 1 else 0)
    told = Detector.load(f"vamp-gnn-{style.modulation}", grid=style.grid, antennas=style.antennas)
    channel = TapChannel(space.taps[pick], space.wrap)
    least = told.detect(space.y[pick], channel, 10 ** (-style.snr_db / 10), mask=space.mask)
    is_qammod = style.unnormalised and style.modulation != "bpsk"
    least = relabel(least.llr, "matlab") < 0 if is_qammod else least.bits
    found, least = errors(space, result.detection.bits), errors(space, least)
    is_counted = result.bit_errors == (None if style.truth == "none" else found)
    is_right = found <= 1.2 * least + 3 * least**0.5 + 3 and is_counted
    return "right" if is_right else "wrong", style, (found, least, result.bit_errors, result.notes)


def test_random_mixes_of_conventions(tmp_path):
    outcomes = [outcome(seed, tmp_path) for seed in range(24)]
    assert [each for each in outcomes if each[0] == "wrong"] == []
    assert all(verdict == "right" for verdict, style, _ in outcomes if style.truth != "none")
    # Without the sent symbols, the dense constellations have no proof at the lower SNRs.
    assert sum(each[0] == "right" for each in outcomes) >= 21


@pytest.mark.parametrize("seed", range(3))
def test_what_noise_hides_is_not_guessed(tmp_path, seed):
    """Without the sent symbols, 64-QAM at 12 dB looks like any other reading."""
    with pytest.raises(OtfsError, match=r"--modulation"):
        detect_file(made(tmp_path, seed, modulation="64qam", snr_db=12)[1])


def test_the_printed_flags_give_the_same_result(cli, tmp_path):
    _, path = made(tmp_path, guard="slot-cp", sign=-1, axes="MN vector", noise="sweep", truth="x")
    flags = re.search("read as (.*)", cli("detect", path, "-o", "found.npz"))[1]
    assert "--guard slot-cp:6" in flags
    assert "read as" not in cli("detect", path, "-o", "told.npz", *shlex.split(flags))
    np.testing.assert_allclose(np.load("told.npz")["llr"], np.load("found.npz")["llr"], atol=0.1)


def test_a_flag_wins_even_if_it_says_the_default(tmp_path):
    _, path = made(tmp_path, sign=-1, names_modulation=True)
    assert Conventions().doppler_sign == "plus"
    assert "--doppler-sign minus" in detect_file(path, Conventions(doppler_sign="plus")).problem


def test_proved_readings_that_give_different_bits_are_asked_about(cli):
    """With one path and no Doppler, nothing tells a square grid's axes."""
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, (8, 8, 4))
    y = Qam("16qam").modulate(bits) + rng.normal(0, 0.02, (8, 8, 2)) @ [1, 1j]
    np.savez("a.npz", y=y, gains=[1], delays=[0], dopplers=[0], noise_var=8e-4)
    assert "--layout NM or MN" in cli("detect", "a.npz", status=1)
    cli("detect", "a.npz", "--layout", "NM", "-o", "out.npz")
    np.testing.assert_array_equal(np.load("out.npz")["bits"], bits)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: np.roll(x[::-1], 1, 0), "mirrored in Doppler"),
        (lambda x: np.roll(x, 3, 1), "shifted by -3 in delay"),
        (lambda x: x.conj(), "conjugated"),
        (lambda x: np.random.default_rng(0).permuted(x), "no shift, mirror or bit order"),
    ],
)
def test_a_truth_that_disagrees_is_explained(tmp_path, change, words):
    _, path = made(tmp_path, changes=lambda v: {"X": change(v["X"])}, truth="x", container="npz")
    assert words in detect_file(path).problem


def test_bits_in_planes_with_the_last_bit_first(tmp_path):
    def planes(variables):
        return {"tx_bits": variables["tx_bits"].reshape(-1, 2)[:, ::-1].T.ravel()}

    result = detect_file(made(tmp_path, changes=planes, truth="bits", container="npz")[1])
    assert result.bit_errors == 0
    assert "least significant bit first" in result.notes[-1]


def test_a_mask_that_was_never_applied_is_left_out(tmp_path):
    mask = np.arange(32) < np.full((8, 1), 28)
    space, path = made(tmp_path, changes=lambda _: {"data_grid": mask}, container="npz")
    result = detect_file(path)
    assert result.mask is None
    assert errors(space, result.detection.bits) == 0


def test_time_samples_with_their_prefixes(tmp_path):
    def samples(variables):
        slots = to_samples(variables["Y"]).reshape(8, 32)
        return {"Y": None, "rx": np.hstack([slots[:, -6:], slots]).ravel()}

    space, path = made(tmp_path, changes=samples, guard="slot-cp", container="npz")
    assert errors(space, detect_file(path).detection.bits) == 0


@pytest.mark.parametrize(("modulation", "second"), [("16qam", 1.6), ("qpsk", 3.6), ("16qam", 3.6)])
def test_delays_by_a_ramp_in_each_slot_and_a_shift_of_the_frame(tmp_path, modulation, second):
    rng, qam = np.random.default_rng(0), Qam(modulation)
    x = qam.modulate(rng.integers(0, 2, (8, 32, qam.bits_per_symbol)))
    paths = {"gains": [0.9, 0.4j], "delays": [1.3, second], "dopplers": [0.3, -1.2]}
    r = rng.normal(0, 5e-4**0.5, (256, 2)) @ [1, 1j]
    for gain, delay, doppler in zip(*paths.values(), strict=True):
        ramp = np.exp(-2j * np.pi * np.arange(32) * (delay - np.ceil(delay)) / 32)
        slots = np.fft.ifft(np.fft.fft(to_samples(x).reshape(8, 32)) * ramp)
        tone = np.exp(2j * np.pi * doppler * np.arange(256) / 256)
        r += gain * tone * np.roll(slots.ravel(), int(np.ceil(delay)))
    np.savez(tmp_path / "a.npz", r=r, x=x, M=32, N=8, noise_var=1e-3, **paths)
    result = detect_file(tmp_path / "a.npz")
    assert (result.bit_errors, result.problem) == (0, None)
    assert "--pulse slot-dft" in result.notes[0]


def test_the_plot_and_the_count_leave_out_empty_cells(cli, tmp_path):
    pytest.importorskip("matplotlib")
    path = made(tmp_path, cells="pilot", truth="x")[1].rename(tmp_path / "$\\a$.mat")
    output = cli("detect", path, "--plot", "a.svg", "--effort", "fixed")
    assert f" 0 bit errors in {2 * (256 - 45)}" in output
    drawn = (tmp_path / "a.svg").read_text()
    assert all(text in drawn for text in ("$\\a$.mat", "Received grid", "qpsk after detection"))
