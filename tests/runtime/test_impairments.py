"""Simulated recordings and a radio's faults, against independent computations."""

import numpy as np
import pytest
from scipy import signal

from otfs_runtime import FrameFormat, Link, OtfsError, Transmitter
from otfs_runtime._radio import Impairments, simulate_bursts
from otfs_runtime._radio.air.pulse import root_raised_cosine
from otfs_runtime._radio.simulation.impairments import resampled

PLAIN, SHAPED = FrameFormat(), FrameFormat(samples_per_symbol=2, sample_rate=3.84e6)


def bursts(frame_format=PLAIN, frames=4, snr_db=300, profile="paper", offset=0.0, **faults):
    link = Link(snr_db=snr_db, profile=profile)
    timing = {"seed": 5, "carrier_offset": offset, "max_gap": 200}
    return list(
        simulate_bursts(frame_format, link, frames, **timing, impairments=Impairments(**faults))
    )


def stream(*arguments, **options):
    return np.concatenate([burst.samples for burst in bursts(*arguments, **options)])


def error_db(found, wanted):
    return 10 * np.log10(np.mean(abs(found - wanted) ** 2) / np.mean(abs(wanted) ** 2))


@pytest.mark.parametrize(
    ("profile", "length", "last"),
    [("paper", 5158, (0.1384543 + 0.1435914j)), ("eva", 4970, (0.0853807 - 1.1217879j))],
)
def test_a_seed_gives_the_samples_that_it_always_gave(profile, length, last):
    samples = stream(snr_db=20, profile=profile, offset=3e3)
    assert len(samples) == length
    assert samples[-100] == pytest.approx(last, abs=1e-6)


@pytest.mark.parametrize("ratio", [2.048 / 1.92, 2, 1 + 50e-6, 1 - 50e-6, 0.625, 1 / 7])
def test_resampling_gives_tones_at_the_new_times_however_the_stream_is_cut(ratio):
    def tones(times):
        turns = min(ratio, 1) * np.array([-0.45, 0.02, 0.31])
        return np.exp(2j * np.pi * np.outer(times, turns)).sum(1)

    pieces = np.split(tones(np.arange(9000)), [0, 1, 8, 700, 700, 705, 4200, 8999])
    made = list(resampled(pieces, ratio))
    assert len(made) == len(pieces)
    joined = np.concatenate(made)
    assert len(joined) == np.ceil(9000 * ratio)
    inner = np.arange(100, len(joined) - 100)
    assert error_db(joined[inner], tones(inner / ratio)) < -65


def test_a_lower_rate_does_not_alias():
    (made,) = resampled([np.exp(2j * np.pi * 0.3 * np.arange(4000))], 0.5)
    assert abs(made[100:-100]).max() < 1e-3


@pytest.mark.parametrize(
    ("faults", "up", "down"),
    [({"recording_rate": 4.096e6}, 16, 15), ({"clock_ppm": 1000}, 1001, 1000)],
)
def test_another_rate_matches_scipy_and_keeps_the_offset_in_hz(faults, up, down):
    wanted = signal.resample_poly(stream(SHAPED), up, down, window=("kaiser", 9))
    wanted = wanted * np.exp(2j * np.pi * 9e4 * np.arange(len(wanted)) / (3.84e6 * up / down))
    assert error_db(stream(SHAPED, offset=9e4, **faults), wanted) < -50
    places = []
    for made in (bursts(SHAPED), bursts(SHAPED, **faults)):
        places.append(sum(len(burst.samples) for burst in made[:-1]) + made[-1].start)
    assert places[1] == round(places[0] * up / down)


@pytest.mark.parametrize(
    ("frame_format", "rate"), [(PLAIN, 1.92e6), (PLAIN, 2.4e6), (SHAPED, 3.84e6), (SHAPED, 3e6)]
)
def test_the_snr_is_es_over_n0_at_any_rate(frame_format, rate):
    noisy, clean = (stream(frame_format, 10, snr_db, recording_rate=rate) for snr_db in (10, 300))
    _, density = signal.welch(noisy - clean, rate, nperseg=8, detrend=False, return_onesided=False)
    np.testing.assert_allclose(density * 1.92e6, 0.1, rtol=0.08)
    energy = np.sum(abs(clean) ** 2) / rate
    sent = np.sum(abs(stream(frame_format, 10)) ** 2) / frame_format.sample_rate
    assert energy == pytest.approx(sent, rel=0.02)


def test_iq_imbalance_makes_the_textbook_image_and_dc_is_added_last():
    clean = stream(snr_db=15)
    found = stream(snr_db=15, iq_gain_db=1, iq_phase_deg=5, dc_offset=0.2 - 0.1j)
    terms = np.column_stack([clean, clean.conj(), np.ones(len(clean))])
    (direct, image, offset), residual, *_ = np.linalg.lstsq(terms, found, rcond=None)
    gain, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    rejection = (1 + 2 * gain * cosine + gain**2) / (1 - 2 * gain * cosine + gain**2)
    assert abs(direct / image) ** 2 == pytest.approx(rejection, rel=1e-4)
    assert offset == pytest.approx(0.2 - 0.1j, abs=1e-5)
    assert residual < 1e-6


def test_gain_steps_scale_the_noise_too_and_fall_within_frames():
    steady = bursts(frames=200, snr_db=10)
    level = 20 * np.log10(
        abs(stream(frames=200, snr_db=10, gain_step_db=-6))
        / abs(np.concatenate([burst.samples for burst in steady]))
    )
    assert set(np.round(level, 2)) == {0, -6}
    steps = 1 + np.flatnonzero(abs(np.diff(level)) > 3)
    assert 35 < len(steps) < 75
    assert np.isin(steps, np.cumsum([len(burst.samples) for burst in steady])).sum() <= 1


@pytest.mark.parametrize("profile", ["paper", "eva"])
@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("guard", ["frame-cp", "slot-cp", "frame-zp", "slot-zp"])
def test_a_matched_filter_sees_the_stated_channel(guard, step, profile):
    fields = {"guard": guard, "custom_preamble": np.ones(50), "pilot_delay": 20, "pilot_doppler": 3}
    (burst,) = bursts(
        FrameFormat(**fields, samples_per_symbol=step, sample_rate=step * 1.92e6), 1, 300, profile
    )
    pulse = root_raised_cosine(np.arange(-24, 25) / step, 0.25) / step if step > 1 else [1]
    seen = np.convolve(burst.samples, pulse, "same")[burst.start :: step]
    symbols, index = Transmitter(FrameFormat(**fields)).transmit(burst.bits), np.arange(1024)
    prefixes = {"frame-cp": 8, "slot-cp": 8 * (index // 64 + 1)}.get(guard, 0)
    times = 50 + index + prefixes
    if profile == "eva":
        echoes = [tap * symbols[times - lag] for lag, tap in enumerate(burst.channel.taps)]
    else:
        paths = zip(burst.channel.gains, burst.channel.delays, burst.channel.dopplers, strict=True)
        echoes = [
            gain
            * np.exp(2j * np.pi * bins * (times - times[0] - lag) / 1024)
            * symbols[times - lag]
            for gain, lag, bins in paths
        ]
    assert error_db(seen[times], sum(echoes)) < (
        -100 if step == 1 else -22
    )  # taps cut the pulse short


@pytest.mark.parametrize(
    "fault",
    [
        {"recording_rate": 1e6},
        {"recording_rate": float("nan")},
        {"clock_ppm": 1e6},
        {"dc_offset": "0.1"},
        {"dc_offset": [0.1, 0.2]},
        {"iq_phase_deg": 90},
        {"gain_step_db": float("inf")},
    ],
    ids=str,
)
def test_an_impossible_fault_is_named(fault):
    with pytest.raises(OtfsError, match=next(iter(fault))):
        bursts(**fault)
