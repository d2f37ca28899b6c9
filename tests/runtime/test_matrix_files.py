"""`detect` on matrices, other waveforms, several streams, added pilots and unknown names."""

import re
import shlex
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse

from matrices import CHIRPS, channel, draw_paths, gaussian, in_time, modem, send
from otfs_runtime import OtfsError, Qam, detect_file
from workspaces import ENERGY, save

PATHS = ("gains", "delays", "dopplers")


class Draw(NamedTuple):
    """What a kind of file is made from."""

    rng: np.random.Generator
    modulation: str = "qpsk"
    grid: tuple = (16, 8)
    snr_db: float = 28

    def send(self, h, **more):
        return send(self.rng, h, self.modulation, self.snr_db, **more)

    def grids(self, vectors):
        return vectors.reshape(-1, *self.grid[::-1]).squeeze()

    @property
    def count(self):
        return self.grid[0] * self.grid[1]

    @property
    def sizes(self):
        return {"M": self.grid[0], "N": self.grid[1]}


def named(paths):
    return {name: each.squeeze() for name, each in zip(PATHS, paths, strict=True)}


def matrix(d):
    s = d.send(channel(d.rng, grid=d.grid)[0])
    return {"y": s.y, "H": s.h, "x": s.x}


def matrix_for_grids(d):
    """MATLAB's Y(:) = H * X(:), with delay down the rows."""
    s = d.send(channel(d.rng, grid=d.grid)[0])
    return {
        "y": d.grids(s.y).T,
        "H_eff": sparse.csc_matrix(s.h * (abs(s.h) > 1e-9)),
        "x": d.grids(s.x).T,
    }


def matrix_for_each_frame(d):
    s = d.send(np.stack([channel(d.rng, grid=d.grid)[0] for _ in range(3)]), frames=(3,))
    return {"y": s.y.T, "H": np.moveaxis(s.h, 0, 2), "x": s.x.T}


def tall_matrix(d):
    s = d.send(gaussian(d.rng, 12, 6), frames=(50,))
    return {"y": s.y, "H": s.h, "x": s.x}


def transposed_matrix(d):
    s = d.send(channel(d.rng, grid=d.grid)[0])
    return {"y": s.y, "H": s.h.T, "x": s.x}


def matrix_in_time(d):
    g = in_time(*draw_paths(d.rng), d.count)
    s = d.send(g @ modem("otfs", *d.grid).conj().T)
    return {"r": s.y, "G": g, "x": d.grids(s.x)} | d.sizes


def matrix_in_slots(d):
    (size, slots), a = d.grid, modem("otfs", *d.grid)
    g = sparse.block_diag([in_time(*draw_paths(d.rng), size) for _ in range(slots)]).toarray()
    s = d.send(a @ g @ a.conj().T)
    return {"y": d.grids(s.y), "G": g, "x": d.grids(s.x)}


def through(d, paths):
    a = modem("otfs", *d.grid)
    s = d.send(a @ in_time(*paths, d.count) @ a.conj().T)
    return {"y": d.grids(s.y), "x": d.grids(s.x)}


def impulse_response(d):
    h = np.array([0.8, 0, 0.3, 0.4, 0.2]) * np.exp(2j * np.pi * d.rng.random(5))
    return through(d, (h, range(5), [0] * 5)) | {"h": h}


def response_grid(d):
    gains, delays, dopplers = draw_paths(d.rng)
    response = np.zeros(d.grid[::-1], complex)
    response[dopplers.round().astype(int), delays] = gains
    return through(d, (gains, delays, dopplers.round())) | {"h_dd": response}


def scaled_samples(d):
    """The noise is stated as it was before the samples were scaled."""
    paths = draw_paths(d.rng)
    s = d.send(in_time(*paths, d.count) @ modem("otfs", *d.grid).conj().T)
    return {"r": s.y / d.grid[0] / d.grid[1] ** 0.5, "x": d.grids(s.x)} | named(paths) | d.sizes


def added_pilots(d):
    h, paths = channel(d.rng, grid=d.grid)
    s, pilots = (
        d.send(h * 0.8**0.5),
        0.2**0.5 * Qam("qpsk").modulate(d.rng.integers(0, 2, (d.count, 2))),
    )
    grids = {"y": s.y + h @ pilots, "x": s.x * 0.8**0.5, "Xp": pilots}
    return {name: d.grids(each) for name, each in grids.items()} | named(paths)


def added_pilots_in_x(d):
    variables = added_pilots(d)
    return variables | {"x": variables["x"] + variables["Xp"], "data": variables["x"]}


def streams(d, antennas=2):
    h, paths = channel(d.rng, grid=d.grid, antennas=antennas, streams=2)
    s = d.send(h)
    return {"y": np.moveaxis(d.grids(s.y), 0, 2), "x": np.moveaxis(d.grids(s.x), 0, 2)} | named(
        paths
    )


def more_antennas(d):
    return streams(d, 3)


def streams_in_time(d):
    """One block matrix on the samples of two antennas and two streams."""
    g = np.block([[in_time(*draw_paths(d.rng), d.count) for _ in range(2)] for _ in range(2)])
    s = d.send(g @ np.kron(np.eye(2), modem("otfs", *d.grid).conj().T))
    return {"r": s.y, "G": g, "x": s.x} | d.sizes


def other_signs(d, doppler=-1, delay=-1, is_centred=True):
    """An ISFFT with those signs, and then OFDM."""
    (size, slots), paths = d.grid, draw_paths(d.rng)
    over_time = np.exp(2j * np.pi * doppler * np.outer(range(slots), range(slots)) / slots)
    to_carriers = np.exp(-2j * np.pi * delay * np.outer(range(size), range(size)) / size)
    carriers = np.arange(size) - size // 2 * is_centred
    ofdm = np.exp(2j * np.pi * np.outer(range(size), carriers) / size)
    s = d.send(
        in_time(*paths, d.count) @ np.kron(over_time / slots**0.5, ofdm @ to_carriers / size)
    )
    return {"r": s.y, "x": d.grids(s.x)} | named(paths) | d.sizes


def forward_dft(d):
    return other_signs(d, -1, 1, False)


def centred(d):
    return other_signs(d, 1, 1, True)


def waveform(d, kind):
    h, paths = channel(d.rng, kind, d.grid)
    s = d.send(h)
    if kind == "afdm":
        return {"y": s.y, "x": s.x} | named(paths) | CHIRPS
    return {"y": d.grids(s.y), "x": d.grids(s.x)} | named(paths)


def otsm(d):
    return waveform(d, "otsm")


def natural_otsm(d):
    return waveform(d, "otsm-natural")


def afdm(d):
    return waveform(d, "afdm")


def afdm_in_time(d):
    g = in_time(*draw_paths(d.rng), d.count, CHIRPS["c1"])
    s = d.send(g @ modem("afdm", *d.grid).conj().T)
    return {"r": s.y, "H": g, "x": s.x} | CHIRPS


def afdm_with_its_prefix(d):
    """The samples and the matrix both hold a cyclic prefix of four samples."""
    g = in_time(*draw_paths(d.rng), d.count + 4)
    s = d.send(g @ modem("afdm", *d.grid).conj().T[np.arange(-4, d.count)])
    return {"r": s.y, "H": g, "x": s.x} | CHIRPS


def real_form(d):
    """The noise is stated for each real entry."""
    s = d.send(channel(d.rng, grid=d.grid)[0])
    h = np.block([[s.h.real, -s.h.imag], [s.h.imag, s.h.real]])
    y, x = (np.r_[each.real, each.imag] for each in (s.y, s.x))
    return {"y": y, "H": h, "x": x, "data": s.x, "noise_var": s.noise_var / 2}


def split_parts(d):
    s = d.send(np.stack([channel(d.rng, grid=d.grid)[0] for _ in range(2)]), frames=(2,))
    parts = {"y_real": s.y.real, "y_imag": s.y.imag, "H_r": s.h.real, "H_i": s.h.imag}
    return parts | {"x": np.stack([s.x.real, s.x.imag], -1), "data": s.x}


def suffixed_names(d):
    s = d.send(np.stack([channel(d.rng, grid=d.grid)[0] for _ in range(2)]), frames=(2,))
    others = {f"tmp{index}": gaussian(d.rng, *s.y.shape) for index in range(30)}
    return others | {"yDD_batch": s.y, "Heff_true": s.h, "x": s.x}


def plain(d):
    return waveform(d, "otfs")


KINDS = [
    *(matrix, matrix_for_grids, matrix_for_each_frame, tall_matrix, transposed_matrix),
    *(matrix_in_time, matrix_in_slots, impulse_response, response_grid, scaled_samples),
    *(added_pilots, added_pilots_in_x, streams, more_antennas, other_signs, forward_dft, centred),
    *(otsm, natural_otsm, afdm, afdm_in_time, plain),
    *(streams_in_time, afdm_with_its_prefix, real_form, split_parts, suffixed_names),
]


def made(
    folder, kind, seed=0, container="npz", *, truth=True, renamed=False, clutter=False, **draw
):
    """The file, and its data symbols."""
    d = Draw(np.random.default_rng(seed), **draw)
    variables = {"noise_var": 10 ** (-d.snr_db / 10)} | kind(d)
    x = variables.pop("data", variables["x"])
    if container != "mat":
        variables = {k: v.toarray() if sparse.issparse(v) else v for k, v in variables.items()}
    if clutter:
        shape = x.shape
        variables |= {"w": gaussian(d.rng, *shape), "s": np.fft.ifft(x, norm="ortho"), "trial": 7}
        variables |= {"R": d.rng.random((d.count, d.count)), "F": np.fft.fft(np.eye(d.grid[1]))}
        variables |= {
            "speeds": [30.0, 120, 350, 500],
            "x_lmmse": x + 0.05 * gaussian(d.rng, *shape),
        }
    if not truth:
        del variables["x"]
    if renamed:
        variables = {f"v{7 * i % 31}": each for i, each in enumerate(variables.values())}
    return save(variables, container, folder), x


def check(result, x, modulation="qpsk"):
    assert (result.problem, result.modulation) == (None, modulation)
    assert result.detection.symbols.shape == x.shape
    wanted = Qam(modulation).demodulate(x / np.mean(abs(x) ** 2) ** 0.5)
    assert (result.detection.bits != wanted).mean() < 0.005


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_comes_out_right_with_no_flags(tmp_path, kind):
    path, x = made(
        tmp_path, kind, container="mat" if kind is matrix_for_grids else "npz", clutter=True
    )
    check(result := detect_file(path), x)
    assert result.bit_errors == 0


@pytest.mark.parametrize(
    "kind",
    [
        *(matrix, matrix_for_grids, impulse_response, added_pilots, streams, afdm),
        *(real_form, split_parts, suffixed_names),
    ],
)
def test_with_nothing_stored_of_what_was_sent(tmp_path, kind):
    path, x = made(tmp_path, kind, 1, truth=False)
    check(result := detect_file(path), x)
    assert result.bit_errors is None


@pytest.mark.parametrize("kind", [plain, matrix, matrix_in_time, added_pilots, afdm])
def test_with_no_name_that_is_known(tmp_path, kind):
    path, x = made(tmp_path, kind, 2, renamed=True, clutter=True, modulation="16qam")
    check(result := detect_file(path), x, "16qam")
    assert result.bit_errors == 0


@pytest.mark.parametrize(
    "kind", [matrix, other_signs, streams, otsm, afdm, added_pilots, real_form]
)
def test_the_printed_flags_give_the_same_result(cli, tmp_path, kind):
    path, _ = made(tmp_path, kind)
    flags = re.search("read as (.*)", cli("detect", path, "-o", "found.npz"))[1]
    cli("detect", path, "-o", "told.npz", *shlex.split(flags))
    np.testing.assert_allclose(np.load("told.npz")["llr"], np.load("found.npz")["llr"], atol=0.1)


def test_a_matrix_with_empty_cells_and_a_pilot_on_qammods_scale(tmp_path):
    d, mask = Draw(np.random.default_rng(0), "16qam"), np.arange(128) % 16 < 12
    s, pilot = d.send(channel(d.rng)[0], mask=mask), 5.5 * (np.arange(128) == 13)
    scale = ENERGY["16qam"] ** 0.5
    grids = {"y": (s.y + s.h @ pilot) * scale, "x": (s.x + pilot) * scale}
    result = detect_file(save(grids | {"H": s.h, "sigma2": s.noise_var * 10}, "mat", tmp_path))
    assert (result.problem, result.bit_errors) == (None, 0)
    np.testing.assert_array_equal(result.mask.ravel(), mask)


def test_a_sparse_matrix_that_is_too_large_to_unfold(tmp_path):
    rng, count = np.random.default_rng(0), 4096
    h = sparse.diags([0.9, 0.4j * np.exp(1j * np.arange(count - 700))], [0, -700], (count, count))
    s = send(rng, h.tocsr())
    variables = {"y": s.y, "A": h.tocsc(), "x": s.x, "N0": s.noise_var}
    result = detect_file(save(variables, "mat", tmp_path))
    assert result.problem is None
    assert result.bit_errors < 5


def test_paths_that_fit_are_kept_beside_a_matrix_and_inexact_ones_are_not(tmp_path):
    d = Draw(np.random.default_rng(0))
    h, paths = channel(d.rng)
    s = d.send(h)
    variables = {"y": s.y, "x": s.x, "H": h, "N0": s.noise_var} | named(paths) | d.sizes
    assert detect_file(save(variables, "npz", tmp_path)).detection.symbols.shape == (8, 16)
    result = detect_file(save(variables | {"dopplers": paths[2].round().ravel()}, "npz", tmp_path))
    check(result, s.x)
    assert "--var matrix=H" in result.notes[0]


def test_a_matrix_that_explains_nothing_is_not_passed_off(tmp_path):
    d = Draw(np.random.default_rng(0), grid=(8, 4))
    variables = matrix(d) | {"H": channel(d.rng, grid=d.grid)[0], "noise_var": 0.002}
    with pytest.raises(OtfsError, match=r"no reading is proved.* --var matrix=H"):
        detect_file(save(variables, "npz", tmp_path))
    variables["other"] = variables.pop("H")
    with pytest.raises(OtfsError, match="--var matrix=NAME"):
        detect_file(save(variables, "npz", tmp_path))


def test_a_signal_before_the_noise_is_not_taken_for_y(tmp_path):
    d = Draw(np.random.default_rng(0), snr_db=5)
    s = d.send(channel(d.rng)[0])
    variables = {"a": s.h @ s.x, "b": s.y, "H": s.h, "x": s.x, "N0": s.noise_var}
    result = detect_file(save(variables, "npz", tmp_path))
    assert "--var y=b" in result.notes[0]
    assert result.bit_errors > 0
    variables = {"a": 1.3 * s.h @ s.x, "H": s.h, "x": s.x, "N0": s.noise_var}
    with pytest.raises(OtfsError, match="less than the stated noise"):
        detect_file(save(variables, "npz", tmp_path))


def test_a_real_array_is_never_the_samples(tmp_path):
    d = Draw(np.random.default_rng(0))
    variables = named(draw_paths(d.rng)) | {"R": d.rng.random((128, 128)), "N0": 0.1} | d.sizes
    with pytest.raises(OtfsError, match=r"no variable for y.* R is not taken"):
        detect_file(save(variables, "npz", tmp_path))


def test_the_likeliest_failure_is_reported_with_its_variables(tmp_path):
    """Most guards do not fit 152 samples, and those that do fail for a cause in the file."""
    d = Draw(np.random.default_rng(0))
    variables = named(draw_paths(d.rng)) | {"r": gaussian(d.rng, 152), "n0": 20.0} | d.sizes
    with pytest.raises(OtfsError, match=r"more than the power of y.* samples=r .*noise_var=n0"):
        detect_file(save(variables, "npz", tmp_path))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"backend": "onnxruntime"}, "OTFS with one stream"),
        ({"passes": 2}, "--refine"),
        ({"model": "amp-gnn-qpsk"}, "does not take a matrix"),
    ],
)
def test_what_cannot_take_a_matrix_says_so(tmp_path, options, words):
    with pytest.raises(OtfsError, match=words):
        detect_file(made(tmp_path, matrix)[0], **options)
