import numpy as np
import pytest

from otfs_runtime import Channel, Link, OtfsError, Qam, to_grid, to_samples
from support import FIXTURES


@pytest.mark.parametrize(
    ("modulation", "bits", "symbol"),
    [  # TS 38.211, section 5.1
        ("qpsk", [0, 1], (1 - 1j) / 2**0.5),
        ("16qam", [0, 0, 0, 0], (1 + 1j) / 10**0.5),
        ("16qam", [1, 0, 1, 0], (-3 + 1j) / 10**0.5),
        ("64qam", [0, 0, 0, 0, 0, 0], (3 + 3j) / 42**0.5),
        ("64qam", [0, 1, 1, 0, 1, 1], (7 - 1j) / 42**0.5),
        ("64qam", [1, 0, 1, 1, 0, 0], (-5 + 5j) / 42**0.5),
    ],
)
def test_qam_labels(modulation, bits, symbol):
    assert Qam(modulation).modulate(bits) == pytest.approx(symbol)
    assert Qam(modulation).demodulate(symbol * 1.05).tolist() == bits


@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam", "256qam"])
def test_qam_is_gray_with_unit_energy(modulation):
    qam = Qam(modulation)
    assert 2 * np.mean(qam.levels**2) == pytest.approx(1)
    assert (abs(np.diff(qam.labels.astype(int), axis=0)).sum(1) == 1).all()


def test_every_256qam_point_follows_the_formula_of_ts_38_211():
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    a, b, c, d = (1 - 2.0 * bits).reshape(256, 4, 2).transpose(1, 0, 2)
    wanted = a * (8 - b * (4 - c * (2 - d))) @ [1, 1j] / 170**0.5
    np.testing.assert_allclose(Qam("256qam").modulate(bits), wanted)
    np.testing.assert_array_equal(Qam("256qam").demodulate(wanted), bits)


def test_modem_is_unitary():
    grid = np.random.default_rng(0).normal(size=(3, 5, 7)) + 0j
    assert np.linalg.norm(to_samples(grid)) == pytest.approx(np.linalg.norm(grid))
    np.testing.assert_allclose(to_grid(to_samples(grid), 7), grid, atol=1e-12)


def test_channel_follows_the_signal_model():
    grid = np.random.default_rng(0).normal(size=(4, 6)) + 0j
    paths = [(0.5j, 0, 0.3), (0.8, 5, -1.4), (-0.2, 5, 2.0)]
    sent = to_samples(grid)
    wanted = [
        sum(h * np.exp(2j * np.pi * nu * (n - d) / 24) * sent[(n - d) % 24] for h, d, nu in paths)
        for n in range(24)
    ]
    np.testing.assert_allclose(
        Channel(*zip(*paths, strict=True)).apply(grid), to_grid(wanted, 6), atol=1e-12
    )


def test_channel_matches_another_simulator():
    data = np.load(FIXTURES / "simulators/toolbox_16qam.npz")
    channel = Channel(data["gains"], data["delays"], data["dopplers"])
    np.testing.assert_allclose(
        channel.apply(Qam("16qam").modulate(data["bits"])), data["y_clean"], atol=1e-6
    )


def test_link_is_seeded():
    first, again, other = (Link().simulate(2, seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.y, again.y)
    assert not np.allclose(first.y, other.y)


def test_link_powers():
    frames = Link(delay_bins=16, snr_db=10, csi_error_db=-20).simulate(2000)
    truth = frames.true_channel
    noise = frames.y - truth.apply(Qam("16qam").modulate(frames.bits))
    assert np.mean(abs(noise) ** 2) == pytest.approx(0.1, rel=0.01)
    assert (abs(truth.gains) ** 2).sum(1).mean() == pytest.approx(1, rel=0.05)
    assert (abs(frames.channel.gains - truth.gains) ** 2).sum(1).mean() == pytest.approx(
        0.01, rel=0.05
    )


def test_five_taps_leave_out_a_hundredth_of_the_signal():
    whole, cut = (Link(snr_db=200, idi_taps=taps).simulate(300).y for taps in (None, 5))
    assert 10 * np.log10(np.mean(abs(whole - cut) ** 2)) == pytest.approx(-19.9, abs=0.6)


@pytest.mark.parametrize(
    ("profile", "holds"),
    [
        (
            "paper",
            lambda c: all(
                len({*zip(d, np.round(v), strict=True)}) == 8
                for d, v in zip(c.delays, c.dopplers, strict=True)
            ),
        ),
        ("static", lambda c: not c.dopplers.any()),
        ("whole-doppler", lambda c: c.dopplers.any() and not (c.dopplers % 1).any()),
        ("fast", lambda c: 7.5 < abs(c.dopplers).max() <= 8),
        ("line-of-sight", lambda c: (abs(c.gains[:, 0]) ** 2 > 0.79).all()),
        ("bunched", lambda c: {len(set(row)) for row in c.delays.tolist()} == {1, 2}),
        ("long-delay", lambda c: c.delays.max() == 32),
    ],
)
def test_profiles(profile, holds):
    assert holds(Link(paths=8, profile=profile).draw_channel(100))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Link(paths=46), "paths: 46 do not fit"),
        (lambda: Link(snr_db=float("nan")), "snr_db"),
        (lambda: Link(profile="statik"), "did you mean 'static'"),
        (lambda: Link().simulate(1, seed=-1), "seed"),
        (lambda: Qam("16qam").modulate([0, 1, 2, 0]), "must be 0 or 1"),
        (lambda: to_grid(np.zeros(100), 64), "multiple of 64"),
    ],
)
def test_bad_settings(call, message):
    with pytest.raises(OtfsError, match=message):
        call()
