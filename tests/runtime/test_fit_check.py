"""A wrong convention gives a warning that names it, and a right one gives none."""

import pickle
import warnings

import numpy as np
import pytest

from otfs_runtime import (
    Channel,
    Detection,
    Detector,
    FitWarning,
    FrameFormat,
    Link,
    OtfsError,
    TapChannel,
    write_recording,
)
from otfs_runtime._signal import expected_errors
from support import detect


def warnings_of(detector, y, channel, noise_var, singly=True, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for part in range(len(y)) if singly else [slice(None)]:
            detector.detect(y[part], channel[part], noise_var, **options)
    assert all(each.category is FitWarning for each in caught)
    return [str(each.message) for each in caught]


def changed(frames, gains=1, dopplers=1):
    paths = frames.channel
    return Channel(paths.gains * gains, paths.delays, paths.dopplers * dopplers)


MISTAKES = {
    "qammod's scale": lambda f: (f.y * 10**0.5, f.channel, f.noise_var * 10),
    "not on the scale of y": lambda f: (f.y, changed(f, gains=7), f.noise_var),
    "Doppler sign": lambda f: (f.y, changed(f, dopplers=-1), f.noise_var),
    "dopplers by N": lambda f: (f.y, changed(f, dopplers=1 / 16), f.noise_var),
    "axes": lambda f: (f.y.swapaxes(1, 2).reshape(f.y.shape), f.channel, f.noise_var),
    "in dB": lambda f: (f.y, f.channel, 20),
}


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_is_named_once_within_forty_frames(cause, backend):
    detector = Detector.load(backend=backend)
    given = MISTAKES[cause](Link(snr_db=20).simulate(40, seed=1))
    (message,) = warnings_of(detector, *given, singly=backend == "native")
    assert cause in message
    assert not warnings_of(detector, *given, singly=False)


@pytest.mark.parametrize(
    ("model", "backend"),
    [
        ("vamp-gnn-qpsk", "native"),
        ("vamp-gnn-64qam", "native"),
        ("amp-gnn-16qam", "native"),
        ("vamp-gnn-16qam", "onnxruntime"),
    ],
)
def test_one_gross_frame_among_right_ones_is_named_and_claims_little(model, backend):
    detector = Detector.load(model, backend)
    frames = Link(modulation=detector.spec.modulation, snr_db=32).simulate(12, seed=5)
    right = detect(detector, frames)
    signs = np.where(np.arange(12) == 9, -1, 1)[:, None]
    with pytest.warns(FitWarning, match="Doppler sign") as seen:
        found = detector.detect(frames.y, changed(frames, dopplers=signs), frames.noise_var)
    assert [each.filename for each in seen] == [__file__]
    assert expected_errors(found.llr[9]) > 0.6 * (found.bits[9] != frames.bits[9]).sum() > 100
    np.testing.assert_array_equal(found.llr[:9], right.llr[:9])


def test_a_misfit_holds_back_only_what_the_frame_adds_to_a_prior():
    frames, mask = Link(snr_db=30).simulate(1, seed=5), np.ones((16, 64), bool)
    mask[:, 0], prior = False, 3 - 6.0 * frames.bits
    with pytest.warns(FitWarning):
        found = Detector.load().detect(
            frames.y, changed(frames, dopplers=-1), frames.noise_var, mask=mask, prior=prior
        )
    assert 0 < abs(found.llr - prior)[:, mask].mean() < 1
    assert not found.llr[:, ~mask].any()
    np.testing.assert_array_equal(found.bits, found.llr < 0)


def test_it_warns_again_once_the_mistake_has_been_mended():
    detector, frames = Detector.load(), Link(snr_db=25).simulate(100, seed=6)
    for _ in range(2):
        wrong = frames.y[:3], changed(frames, dopplers=-1)[:3], frames.noise_var
        assert len(warnings_of(detector, *wrong)) == 1
        assert not warnings_of(detector, frames.y, frames.channel, frames.noise_var)


@pytest.mark.filterwarnings("ignore::otfs_runtime.FitWarning")
def test_less_noise_costs_no_errors_on_an_inexact_channel():
    errors = []
    for snr_db in (30, 60):
        frames = Link(snr_db=snr_db, csi_error_db=-20).simulate(60, seed=7)
        found = detect(Detector.load(), frames)
        errors.append((found.bits != frames.bits).sum())
        assert 0.5 < expected_errors(found.llr) / errors[-1] < 2
    assert errors[1] < errors[0]


@pytest.mark.parametrize(
    ("sent", "assumed"),
    [
        ("qpsk", "16qam"),
        ("64qam", "16qam"),
        ("16qam", "qpsk"),
        ("16qam", "64qam"),
        ("qpsk", "64qam"),
    ],
)
def test_a_wrong_modulation_is_named(sent, assumed):
    frames = Link(modulation=sent, snr_db=20).simulate(40, seed=2)
    detector = Detector.load(f"vamp-gnn-{assumed}")
    (message,) = warnings_of(detector, frames.y, frames.channel, frames.noise_var)
    assert f"modulation is {sent}" in message


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "16qam", "64qam", "256qam"])
@pytest.mark.parametrize("profile", ["paper", "eva", "etu"])
def test_right_frames_raise_no_alarm(profile, modulation):
    for snr_db in (0, 10, 20, 30, 40):
        frames = Link(profile=profile, modulation=modulation, snr_db=snr_db).simulate(20, seed=3)
        detector = Detector.load(f"vamp-gnn-{modulation}")
        assert not warnings_of(detector, frames.y, frames.channel, frames.noise_var)


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
@pytest.mark.parametrize("model", ["vamp-gnn-16qam", "amp-gnn-16qam"])
def test_the_misfit_is_the_residual_over_the_noise(model, backend):
    frames, detector = Link(snr_db=22).simulate(3, seed=4), Detector.load(model, backend)
    result = detect(detector, frames)
    residual = frames.y - frames.channel.apply(result.symbols)
    expected = (abs(residual) ** 2).mean((1, 2)) / frames.noise_var
    np.testing.assert_allclose(result.misfit, expected, rtol=0.05)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).misfit, result.misfit)
    one = detector.detect(frames.y[1].tolist(), frames.channel[1], frames.noise_var)
    assert one.misfit.shape == ()
    assert one.misfit == pytest.approx(result.misfit[1], rel=1e-3)
    assert Detection(**vars(result)).misfit is None


def test_plain_mistakes_are_met_at_the_door(tmp_path):
    frames = Link().simulate(1)
    with pytest.raises(OtfsError, match="y: is real"):
        Detector.load().detect(frames.y.real, frames.channel, frames.noise_var)
    with pytest.raises(OtfsError, match="look like seconds"):
        TapChannel.from_paths([1, 1], [0, 7e-7], [0, 0], (64, 16))
    with pytest.raises(OtfsError, match="look like seconds"):
        Channel([1, 1], [0, 7e-7], [0, 0])
    with pytest.raises(OtfsError, match=r"real columns.*I \+ 1j\*Q"):
        write_recording(tmp_path / "a.cf32", np.ones((9, 2)), FrameFormat())
    assert not list(tmp_path.iterdir())
