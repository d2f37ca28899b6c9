"""The MEX function, built and called in Octave."""

import os
import platform
import re
import shutil

import numpy as np
import pytest
import scipy.io

from c_library import install, needs, only_when_asked
from matrices import channel, gaussian, send
from otfs_runtime import Channel, Detector, Link, Qam, detect_matrix
from outside.matlab_folder import OCTAVE, copy_sources
from support import FIXTURES, ROOT, run

pytestmark = [only_when_asked, needs("cmake", "octave", "mkoctfile")]

UNIT = "'UnitAveragePower', true, 'Labels', '3gpp'"
ENERGY = {"bpsk": 1, "qpsk": 2, "16qam": 10, "64qam": 42, "256qam": 170}


@pytest.fixture(scope="module")
def toolbox(tmp_path_factory):
    folder = copy_sources(tmp_path_factory.mktemp("octave") / "a checkout" / "matlab")
    assert "run otfs_build" in run(*OCTAVE, "--eval", "otfs_detect()", cwd=folder, status=1)
    code = f"addpath('matlab'); otfs_build('{install(tmp_path_factory)}')"
    assert "warning" not in run(*OCTAVE, "--eval", code, cwd=folder.parent)
    return folder


@pytest.fixture
def octave(toolbox, tmp_path):
    """Runs code on some variables, and returns all the variables and what it `printed`."""

    def evaluate(code, **variables):
        scipy.io.savemat(tmp_path / "in.mat", {"unused": 0} | variables, oned_as="column")
        (tmp_path / "code.m").write_text(f"load in.mat\n{code}\nsave -v7 out.mat\n")
        printed = run(*OCTAVE, "--path", toolbox, "code.m", cwd=tmp_path)
        return scipy.io.loadmat(tmp_path / "out.mat") | {"printed": printed}

    return evaluate


def qammod(bits):
    """MATLAB's documented mapping: Gray labels run down each column, from the upper left."""
    if bits.shape[-1] == 1:
        return 2.0 * bits[..., 0] - 1 + 0j
    binary = (np.cumsum(half, -1) % 2 for half in np.split(bits.astype(int), 2, axis=-1))
    weights = 2 ** np.arange(bits.shape[-1] // 2)[::-1]
    column, row = (2 * (half @ weights) - weights.sum() for half in binary)
    return column - 1j * row


@pytest.mark.parametrize("guard", ["frame-cp", "slot-cp"])
@pytest.mark.parametrize("layout", ["MN", "NM"])
def test_it_gives_pythons_results(octave, layout, guard):
    link = Link(delay_bins=20, doppler_bins=6, paths=9, antennas=2, guard=guard, snr_db=8)
    frames, rng = link.simulate(3), np.random.default_rng(0)
    mask, prior = rng.random((3, 6, 20)) < 0.9, rng.normal(size=frames.bits.shape)
    noise, channel = frames.noise_var * np.arange(1, 4), frames.channel
    effort = "fixed" if layout == "MN" else "adaptive"
    python = Detector.load(grid=(20, 6), max_paths=9, antennas=2, effort=effort)
    expected = python.detect(frames.y, channel, noise, mask=mask, prior=prior)

    def laid_out(array, axis=0):
        return array.T if layout == "MN" else array.T.swapaxes(axis, axis + 1)

    arrays = vars(channel) if isinstance(channel, Channel) else {"taps": channel.taps}
    found = octave(
        f"[x, bits, llr, soft] = otfs_detect(y, {', '.join(arrays)}, noise, 'layout', '{layout}', "
        f"{UNIT}, 'Antennas', 2, 'Mask', mask, 'Prior', prior, 'Effort', '{effort}', "
        f"'Threads', 2, 'Wrap', '{getattr(channel, 'wrap', 'frame')}');",
        **{name: array.T for name, array in arrays.items()},
        **{"y": laid_out(frames.y), "mask": laid_out(mask), "prior": laid_out(prior, 1)},
        noise=noise,
    )
    np.testing.assert_array_equal(found["llr"], laid_out(expected.llr, 1))
    np.testing.assert_array_equal(found["bits"], laid_out(expected.bits, 1))
    np.testing.assert_array_equal(found["soft"], laid_out(expected.symbols))
    np.testing.assert_allclose(found["x"], laid_out(Qam("16qam").modulate(expected.bits) * mask))


@pytest.mark.parametrize("modulation", ENERGY)
def test_qammods_scale_and_labels(octave, modulation):
    count = Qam(modulation).bits_per_symbol
    bits = np.random.default_rng(0).integers(0, 2, (8, 16, count))
    x, paths = qammod(bits), Channel([0.9, 0.3j], [0, 11], [0.4, -3.2])
    assert qammod(np.array([0, 0, 1, 0])) == -3 - 3j
    late = paths.gains * np.exp(-2j * np.pi * paths.dopplers * paths.delays / x.size)
    call = f"[0 11], [0.4 -3.2], noise, 'Layout', 'MN', 'Modulation', {2**count}"
    found = octave(
        f"[x, found, ~, soft] = otfs_detect(single(y), gains, {call});\n"
        f"x_late = otfs_detect(y, late, {call}, 'DopplerPhase', 'received');\n"
        f"noise = 1e6; x_prior = otfs_detect(y, gains, {call}, 'Prior', 20 - 40 * bits(:));",
        **{"y": paths.apply(x).T, "gains": paths.gains, "late": late, "bits": bits.T},
        noise=1e-4 * ENERGY[modulation],
    )
    np.testing.assert_array_equal(found["found"], bits.T)
    for name in ("x", "x_late", "x_prior"):
        np.testing.assert_array_equal(found[name], x.T)
    np.testing.assert_allclose(found["soft"], x.T, atol=0.01)


def test_another_simulators_frame(octave):
    found = octave(
        f"load('{FIXTURES / 'simulators/octave_16qam.mat'}');\n"
        "x_est = otfs_detect(y, chan_coef, delay_taps, Doppler_taps, sigma_2, 'Layout', 'NM');"
    )
    assert (found["x_est"] != found["x"]).sum() <= 3


def test_a_model_file_is_loaded_again_when_it_changes(octave, toolbox):
    found = octave(
        "counts = [];\n"
        "for name = {'vamp-gnn-qpsk', 'amp-gnn-64qam'}\n"
        f"  copyfile(['{toolbox}/models/' name{{1}} '.onnx'], 'a.onnx');\n"
        "  for M = [4:15, 4]\n"
        "    [~, bits] = otfs_detect(1i * ones(M, 4), 1, 0, 0, 1, 'Layout', 'MN', ...\n"
        "      'Model', 'a.onnx');\n"
        "    assert(size(bits, 2) == M);\n"
        "  end\n"
        "  counts(end + 1) = size(bits, 1);\n"
        "end\n"
        "clear otfs_detect"
    )
    assert found["counts"].tolist() == [[2, 6]]


def test_a_models_path_may_hold_any_letters(octave, toolbox, tmp_path):
    (tmp_path / "Modèles 模型").mkdir()
    shutil.copy(toolbox / "models/vamp-gnn-qpsk.onnx", tmp_path / "Modèles 模型/📡.onnx")
    call = "otfs_detect([1; 1i], eye(2), 1, 'Model', 'Modèles 模型/"
    found = octave(f"[~, bits] = {call}📡.onnx');\ntry; {call}é'); catch; disp(lasterr()); end")
    assert found["bits"].shape == (2, 2)
    assert "Modèles 模型/é does not exist" in found["printed"]


def test_a_handle_finds_the_models_when_their_folder_has_left_the_path(octave, toolbox):
    found = octave(
        f"detect = @otfs_detect; rmpath('{toolbox}');\n"
        "x = detect([1 + 1i; 1 - 1i], eye(2), 0.01, 'Modulation', 4); clear detect"
    )
    assert found["x"].ravel().tolist() == [1 + 1j, 1 - 1j]


@needs("qemu-x86_64")
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the portable code is slow only on x86")
@pytest.mark.parametrize(("asked", "count"), [("", 1), ("portable", 0)])
def test_a_cpu_without_avx2_gives_one_warning(toolbox, asked, count):
    code = "for i = 2:3, otfs_detect(1i + ones(i, 1), eye(i), 0.01, 'Modulation', 4); end\n"
    printed = run(
        *("qemu-x86_64", "-cpu", "Nehalem", shutil.which("octave-cli"), *OCTAVE[2:]),
        *("--path", toolbox, "--eval", code + "[~, id] = lastwarn(); disp(['id: ' id])"),
        env=os.environ | {"OTFS_INSTRUCTION_SET": asked},
    )
    assert printed.count("otfs_detect: the detector runs its much slower portable code") == count
    assert printed.count("id: otfs:speed") == count


def test_a_matrix_gives_pythons_results(octave):
    rng = np.random.default_rng(0)
    h = np.stack([gaussian(rng, 30, 24) for _ in range(3)])
    mask, prior = np.arange(24) % 7 > 0, rng.normal(size=(3, 24, 4))
    sent = send(rng, h, snr_db=3, frames=(3,), mask=mask)
    call = f"noise, {UNIT}, 'Streams', 2, 'Mask', mask, 'Prior', prior"
    found = octave(
        f"[x, bits, llr, soft, misfit] = otfs_detect(y, H, {call});\n"
        f"[~, ~, first] = otfs_detect(y(:, 1), sparse(H(:, :, 1)), {call}(:, :, 1));\n"
        "row = otfs_detect(y(:, 1).', H(:, :, 1), noise);\n"
        "grid = otfs_detect(1i + eye(2), eye(4), 9);",
        **{"y": sent.y.T, "H": np.moveaxis(h, 0, 2), "mask": mask, "prior": prior.T},
        noise=sent.noise_var,
    )
    expected = detect_matrix(sent.y, h, sent.noise_var, streams=2, mask=mask, prior=prior)
    np.testing.assert_allclose(found["llr"], expected.llr.T, atol=0.02)
    np.testing.assert_allclose(found["first"], expected.llr[0].T, atol=0.02)
    np.testing.assert_allclose(found["x"], (Qam("16qam").modulate(expected.bits) * mask).T)
    np.testing.assert_allclose(found["misfit"].ravel(), expected.misfit, rtol=1e-3)
    assert (found["row"].shape, found["grid"].shape) == ((1, 24), (2, 2))


@pytest.mark.parametrize(("modulation", "size"), [("qpsk", 128), ("16qam", 128), ("qpsk", 4)])
def test_a_matrixs_scale_is_worked_out_on_every_call(octave, modulation, size):
    """The scale changes twice in one run."""
    rng, count = np.random.default_rng(0), 60
    h = np.stack([channel(rng)[0] if size > 4 else gaussian(rng, 6, 4) for _ in range(count)])
    sent = send(rng, h, modulation, 26, (count,))
    scales = np.repeat([1, ENERGY[modulation] ** 0.5, 1], count // 3)
    found = octave(
        f"for i = 1:{count}\n"
        f"  x(:, i) = otfs_detect(y(:, i), H(:, :, i), noise(i), 'Modulation', '{modulation}');\n"
        "end",
        **{"y": sent.y.T * scales, "H": np.moveaxis(h, 0, 2), "noise": sent.noise_var * scales**2},
    )
    assert (abs(found["x"] - sent.x.T * scales) > 1e-9).mean() < 0.002
    assert "warning" not in found["printed"]


@pytest.mark.parametrize("scale", [1, 10**0.5])
def test_a_masked_pilot_that_is_left_in_does_not_set_the_scale(octave, scale):
    rng, mask = np.random.default_rng(0), np.arange(128) != 40
    sent = send(rng, channel(rng)[0], snr_db=28, frames=(4,), mask=mask)
    found = octave(
        "for i = 1:4, x(:, i) = otfs_detect(y(:, i), H, noise, 'Mask', mask); end",
        **{"y": (sent.y + 35 * sent.h[:, 40]).T * scale, "H": sent.h, "mask": mask},
        noise=sent.noise_var * scale**2,
    )
    np.testing.assert_allclose(found["x"], sent.x.T * scale)
    assert "warning" not in found["printed"]


@pytest.mark.parametrize(
    ("scale", "snr_db", "option", "words"),
    [
        (3, 25, "", "energy of about 9"),
        (3, 25, ", 'SymbolEnergy', 9", None),
        (1, 25, ", 'Modulation', 16", "'Modulation', 4"),
        (1, -12, "", "give 'UnitAveragePower'"),
        (1, 25, ", 'UnitAveragePower', false", "'UnitAveragePower', true"),
    ],
)
def test_a_scale_that_cannot_be_told_asks_for_its_option(octave, scale, snr_db, option, words):
    rng = np.random.default_rng(0)
    sent = send(rng, channel(rng)[0], "qpsk", snr_db, (20,))
    found = octave(
        f"for i = 1:20, otfs_detect(y(:, i), H, noise, 'Modulation', 4{option}); end",
        **{"y": sent.y.T * scale, "H": sent.h, "noise": sent.noise_var * scale**2},
    )
    assert "warning" not in found["printed"] if words is None else words in found["printed"]


GOOD = "y, [1 1], [0 1], [0 1], 0.1, 'Layout', 'MN'"
BAD_CALLS = {
    "": "usage: ",
    "y, 1, 0, 0, 0.1": "Layout: must be given",
    "y, 1, 0, 0.1, 'Layout', 'MN'": "usage: ",
    f"{GOOD}, 'Mask'": "Mask: has no value",
    f"{GOOD}, 'Colour', 1": "option: 'Colour' is not known",
    f"{GOOD}, 'Labels', 'bin'": "Labels: 'bin' is not known",
    f"{GOOD}, 'Labels', 3": "Labels: must be text",
    f"{GOOD}, 'Modulation', 8": "Modulation: '8' is not known",
    f"{GOOD}, 'Modulation', 'qpsk', 'Model', 'amp-gnn-16qam'": "Modulation: does not match",
    f"{GOOD}, 'Model', 'missing'": "missing.onnx does not exist",
    f"{GOOD}, 'Model', ['a' char(0) 'b']": "Model: holds a null character",
    f"{GOOD}, 'Threads', NaN": "Threads: must be a whole number",
    f"{GOOD}, 'Antennas', 2": "y: must be a grid by 2 antennas",
    f"{GOOD}, 'Mask', true(4, 8)": "Mask: must be 8x4",
    f"{GOOD}, 'Prior', ones(8, 4, 4)": "Prior: must be 4x8x4",
    f"{GOOD}, 'Wrap', 'slot'": "paths wrap around the frame",
    GOOD: "y: is real",
    GOOD.replace("[0 1]", "[0 7e-7]", 1): "look like seconds",
    GOOD.replace("y,", "y * NaN,"): "y: holds NaN",
    GOOD.replace("y,", "y(:),"): "doppler_bins (N): must be",
    GOOD.replace("y,", "[],"): "y: is empty",
    GOOD.replace("y,", "{y},"): "y: must hold numbers, got a cell",
    GOOD.replace("y,", "sparse(y),"): "y: is sparse",
    GOOD.replace("y,", "cat(3, y, y),"): "gains: this row could hold paths or frames",
    GOOD.replace("0.1", "-10"): "noise_var: must not be negative",
    GOOD.replace("0.1", "[1 1]"): "noise_var: must be a scalar",
    GOOD.replace("[0 1]", "0", 1): "delays: must be 2 paths",
    GOOD.replace("[0 1]", "[0 8]", 1): "delays: 8 is too large",
    GOOD.replace("[0 1]", "[0 1i]", 1): "delays: must hold real numbers",
    "y, 1:65, 0 * (1:65), 0 * (1:65), 1, 'Layout', 'MN'": "more than 64 paths",
    "y, ones(2, 32), 1, 'Layout', 'MN'": "taps: must be 32 samples by L delays",
    "y, ones(32, 2), 1, 'Layout', 'MN', 'DopplerPhase', 'received'": "applies to paths",
    "y, ones(32, 2), 1": "If the channel is taps, give 'Layout'",
    "y, eye(32), 1, 'Layout', 'MN'": "leave it out if the channel is a matrix",
    "y(:), eye(31), 1": "y: must have a row for each of the 31 rows",
    "y(:), NaN(32), 1": "h: holds NaN",
    "y(:), sparse(32, 600000), 1": "each side must be",
    "y(:), ones(32, 32, 2), 1": "H: must be one matrix",
    "y(:), eye(32), -1": "noise_var: must not be negative",
    "y(:), eye(32), 1, 'Streams', 3": "does not divide",
    "y(:), eye(32), 1, 'Wrap', 'slot'": "Wrap: is for paths or taps",
    "y(:), eye(32), 1, 'Mask', [1 0]": "Mask: must be a value for each column",
    "y(:), eye(32), 1, 'SymbolEnergy', -1": "SymbolEnergy: must be one positive",
    f"{GOOD}, 'Streams', 2": "Streams: needs the channel as a matrix",
}


def test_bad_calls_are_named(octave):
    report = "catch e; printf('%s %s\\n', e.identifier, e.message); end; clear e"
    tries = (f"try; otfs_detect({call}); disp('ran'); {report}" for call in BAD_CALLS)
    lines = octave("\n".join(tries), y=np.ones((8, 4)))["printed"].splitlines()
    for line, message in zip(lines[: len(BAD_CALLS)], BAD_CALLS.values(), strict=True):
        assert line.startswith("otfs:detect")
        assert message in line


def test_the_example_and_the_manual(octave):
    printed = octave((ROOT / "examples/ber_loop.m").read_text())["printed"]
    low, middle, high = map(float, re.findall(r"BER (\S+)", printed))
    assert 0.2 > low > middle > high
    assert high < 5e-3
    manual = re.findall(r"```matlab\n(.*?)```", (ROOT / "docs/matlab.md").read_text(), re.DOTALL)
    first, second = (each for each in manual if "% prints" in each)
    for block in (first, second):
        assert octave(block)["printed"].startswith(re.search(r"% prints: (.*)", block)[1])


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("", None),
        ("y = y / sqrt(10); noise = noise / 10;", "'UnitAveragePower', true"),
        ("dopplers = -dopplers;", "Doppler sign"),
        ("order = 4;", "'Modulation', 16"),
        ("order = 64; unit = true; y = y / sqrt(10); noise = noise / 10;", "'Modulation', 16"),
        ("order = 64;", "'Modulation', 16"),
        ("noise = 20;", "in dB"),
        ("layout = 'NM';", "'Layout'"),
    ],
)
def test_a_mistake_warns_once_within_forty_frames(octave, mistake, cause):
    frames = Link(snr_db=20).simulate(40, seed=1)
    paths = {name: values.T for name, values in vars(frames.channel).items()}
    result = octave(
        f"""order = 16; unit = false; layout = 'MN'; {mistake}
        for i = 1:40
          [~, ~, ~, ~, misfit(i)] = otfs_detect(y(:, :, i), gains(:, i), delays(:, i), ...
            dopplers(:, i), noise, 'Layout', layout, 'Modulation', order, 'UnitAveragePower', unit);
        end
        [message, id] = lastwarn();""",
        y=frames.y.T * 10**0.5,
        noise=frames.noise_var * 10,
        **paths,
    )
    assert result["printed"].count("warning: otfs_detect") == bool(cause)
    if cause:
        assert cause in result["message"].item()
        assert result["id"].item() == "otfs:fit"
    else:
        expected = Detector.load().detect(frames.y, frames.channel, frames.noise_var).misfit
        np.testing.assert_allclose(result["misfit"].ravel(), expected, rtol=0.02)
