"""The LDPC code: its encoder, its decoder, and coded frames through the receiver."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import radio
from otfs_runtime import Detector, FrameFormat, OtfsError, Receiver, Transmitter, _kernel
from otfs_runtime._model import SHIPPED
from otfs_runtime._radio.air.ldpc import LdpcCode
from support import ROOT

HALF = FrameFormat(code_rate=1 / 2)
SETS = _kernel.instruction_sets()
# Random messages, and what TBEncoder(message bits, coded bits, rate, bits per symbol) of
# Sionna 2.2.0 made of them.
SIONNA = dict(np.load(ROOT / "tests/fixtures/sionna_ldpc.npz"))


def decode(code, llr, instruction_set=SETS[0]):
    message, verdicts = _kernel.decode(code, llr.astype(np.float32), 20, instruction_set)
    return np.frombuffer(message, np.float32).reshape(len(llr), -1), np.frombuffer(verdicts, bool)


def through_noise(code, count, snr_db):
    rng, variance = np.random.default_rng(0), 10 ** (-snr_db / 10)
    bits = rng.integers(0, 2, (count, code.message_bits), dtype=np.uint8)
    return bits, 2 * rng.normal(1 - 2.0 * code.encode(bits), variance**0.5) / variance


@pytest.mark.parametrize("case", range(len(SIONNA) // 3))
def test_the_encoder_gives_sionnas_bits_and_the_decoder_takes_them(case):
    *sizes, rate = SIONNA[f"sizes{case}"]
    message_bits, coded_bits, symbol_bits = map(int, sizes)
    message = np.unpackbits(SIONNA[f"message{case}"], count=message_bits)[None]
    coded = np.unpackbits(SIONNA[f"coded{case}"], count=coded_bits)[None]
    code = LdpcCode(message_bits, coded_bits, symbol_bits, rate)
    np.testing.assert_array_equal(code.encode(message), coded)
    llr, holds = decode(code, 4 - 8.0 * coded)
    assert holds.all()
    np.testing.assert_array_equal(llr < 0, message)


@pytest.mark.parametrize("instruction_set", SETS)
def test_the_decoder_works_within_2_db_of_capacity(instruction_set):
    # At a rate of 1/2, BPSK's capacity is at 0.19 dB.
    bits, llr = through_noise(HALF._code, 200, 1.8)
    message, holds = decode(HALF._code, llr, instruction_set)
    assert holds.sum() >= 197
    np.testing.assert_array_equal(message[holds] < 0, bits[holds])
    np.testing.assert_array_equal(message, decode(HALF._code, llr)[0])


@pytest.mark.parametrize("value", [0, np.nan, np.inf, -1e30, 1e-30])
def test_llrs_that_say_nothing_fail_the_crc(value):
    assert not decode(HALF._code, np.full((1, HALF._coded_bits), value))[1].any()


def test_no_crc_holds_below_capacity():
    assert not decode(HALF._code, through_noise(HALF._code, 200, -1)[1])[1].any()


def test_tables_of_another_size_are_refused():
    with pytest.raises(ValueError, match="do not agree"):
        decode(HALF._code, np.ones((1, 100)))


FORMATS = {
    "bpsk": ({"modulation": "bpsk", "code_rate": 1 / 3}, 7),
    "qpsk": ({"modulation": "qpsk", "code_rate": 1 / 2}, 9),
    "shaped": ({"code_rate": 2 / 3, "samples_per_symbol": 2}, 16),
    "64qam": ({"modulation": "64qam", "code_rate": 5 / 6}, 25),
    "256qam": ({"modulation": "256qam", "code_rate": 3 / 4}, 28),
    "zeros in each slot": ({"code_rate": 1 / 2, "guard": "slot-zp"}, 14),
    "several blocks": ({"code_rate": 3 / 4, "delay_bins": 256, "doppler_bins": 32}, 18),
    "small": ({"code_rate": 1 / 2, "delay_bins": 32, "doppler_bins": 4, "max_delay": 4}, 18),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_message_arrives(name):
    fields, snr_db = FORMATS[name]
    frame_format = FrameFormat(**fields)
    sent = radio.send(frame_format, 10)
    frames = radio.receive(
        frame_format, radio.noisy(sent.samples, snr_db, frame_format.samples_per_symbol)
    )
    assert [(each.crc_ok, each.damaged, each.doubt) for each in frames] == [
        (True, False, None)
    ] * 10
    np.testing.assert_array_equal([each.bits for each in frames], sent.bits)
    np.testing.assert_array_equal([each.llr < 0 for each in frames], sent.bits)


@pytest.fixture(scope="module")
def fading():
    return radio.simulated(HALF, 60, snr_db=11, profile="eva", speed_kmh=500)[0]


def verdicts(sent, *arguments, **options):
    frames = list(Receiver(HALF, *arguments, **options).receive(sent.samples))
    for frame in frames:
        is_right = (frame.bits == sent.bits).all(1).any()
        assert frame.crc_ok == is_right != frame.damaged
    return [frame.crc_ok for frame in frames]


def test_the_loop_saves_frames_with_any_number_of_threads(fading):
    looped = verdicts(fading)
    assert 60 > sum(looped) > sum(verdicts(fading, refine=0)) > 20
    assert verdicts(fading, threads=2) == looped


def test_a_graph_decodes_too(fading):
    graph = Detector.load(SHIPPED / "receiver/vamp-gnn-16qam.onnx", "onnxruntime")
    assert sum(verdicts(fading, graph)) >= sum(verdicts(fading, refine=0))


def test_an_uncoded_frame_has_no_verdict():
    assert radio.receive(FrameFormat(), radio.send(FrameFormat(), 1).samples)[0].crc_ok is None


@pytest.mark.parametrize("rate", [0.2, 0.9, 0, float("nan"), "1/2", True])
def test_a_bad_rate_is_refused(rate):
    with pytest.raises(OtfsError, match="code_rate"):
        FrameFormat(code_rate=rate)


def test_what_cannot_be_coded_is_refused():
    with pytest.raises(OtfsError, match="too small for a code"):
        FrameFormat(modulation="bpsk", delay_bins=32, doppler_bins=4, code_rate=1 / 3)
    with pytest.raises(OtfsError, match="0 or 1"):
        Transmitter(HALF).transmit(np.full(HALF.bits_per_frame, 2))


@pytest.mark.parametrize("code", [(), ("--code-rate", "3/4")])
def test_a_recording_of_256qam_has_its_own_version_and_is_read(cli, code):
    flags = ("--modulation", "256qam", "--snr-db", 45, "--frames", 4, *code)
    cli("simulate", "air.sigmf-meta", "--truth", "sent.npz", *flags)
    stored = json.loads(Path("air.sigmf-meta").read_text())["global"]["otfs:frame_format"]
    assert stored["version"] == 4
    cli("receive", "air.sigmf-meta", "-o", "out.npz")
    assert (np.load("out.npz")["bits"] != np.load("sent.npz")["bits"]).mean() < 1e-3


def test_the_rate_is_stored_with_the_recording_and_the_verdicts_with_the_result(cli):
    cli("simulate", "air.sigmf-meta", "--code-rate", "2/3", "--truth", "sent.npz")
    stored = json.loads(Path("air.sigmf-meta").read_text())["global"]["otfs:frame_format"]
    assert (stored["version"], stored["code_rate"]) == (3, 2 / 3)
    cli("receive", "air.sigmf-meta", "-o", "out.npz")
    result = np.load("out.npz")
    assert result["format_version"] == 2
    assert result["crc_ok"].all()
    np.testing.assert_array_equal(result["bits"], np.load("sent.npz")["bits"])


def test_another_rate_is_named(cli):
    cli("simulate", "air.cf32", "--code-rate", "2/3")
    assert "--code-rate is another" in cli("receive", "air.cf32", "--code-rate", "50%", status=3)
    assert "not a ratio" in cli("receive", "air.cf32", "--code-rate", "1/0", status=2)


def test_another_modulation_is_still_named():
    sent = radio.send(dataclasses.replace(HALF, modulation="qpsk"), 20)
    frames = radio.receive(HALF, radio.noisy(sent.samples, 25))
    assert "--modulation qpsk" in frames[-1].doubt
