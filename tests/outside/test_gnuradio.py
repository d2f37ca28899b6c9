"""The GNU Radio blocks, in GNU Radio's own scheduler and through its own channel models.

scripts/test-outside runs this file in an environment of GNU Radio's Python, with no torch.
"""

import dataclasses
import faulthandler
import os
import re
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from otfs_runtime import FrameFormat, OtfsError, Receiver, Transmitter
from otfs_runtime._radio.air.payload import Framing
from support import COMMAND, HAS_GPU, ROOT, run

gr, blocks, channels, fec, filters = (
    pytest.importorskip(f"gnuradio.{name}", reason="scripts/test-outside runs this")
    for name in ("gr", "blocks", "channels", "fec", "filter")
)
import pmt  # noqa: E402

from otfs_runtime.gnuradio import ReceiverBlock, TransmitterBlock  # noqa: E402

PLAIN, SHAPED = FrameFormat(), FrameFormat(samples_per_symbol=2, sample_rate=3.84e6)
SIZE, AMPLITUDE = PLAIN.bits_per_frame // 8, 0.2
TYPES = {1: ("b", np.uint8), 4: ("f", np.float32), 8: ("c", np.complex64)}


@pytest.fixture(autouse=True)
def never_hang():
    faulthandler.dump_traceback_later(120, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


class Flow:
    """A flowgraph from an array, through a chain of blocks, to an array."""

    def __init__(self, items, *chain, repeat=False):
        (source, _), (sink, self.dtype) = (
            TYPES[each.sizeof_stream_item(0)]
            for each in (chain[0].input_signature(), chain[-1].output_signature())
        )
        self.source = getattr(blocks, f"vector_source_{source}")(items.tolist(), repeat)
        self.sink, self.chain = getattr(blocks, f"vector_sink_{sink}")(), chain
        self.top = gr.top_block()
        self.top.connect(self.source, *chain, self.sink)

    @property
    def output(self):
        return np.array(self.sink.data(), self.dtype)

    def run(self, *most_items):
        self.top.run(*most_items)
        return self.output

    def tags(self, key):
        found = [tag for tag in map(gr.tag_to_python, self.sink.tags()) if tag.key == key]
        return {tag.offset: tag.value for tag in found}

    def values(self, key):
        return np.array(list(self.tags(key).values()))


def random_items(count, limit=256):
    return np.random.default_rng(0).integers(0, limit, count, np.uint8)


def air(frames, frame_format=PLAIN):
    """Some bits, and their samples with nothing before or after."""
    bits = random_items(frames * frame_format.bits_per_frame, 2)
    return bits, Transmitter(frame_format).transmit(bits)


def channel(snr_db, frame_format=PLAIN, hertz=0.0, ppm=0.0, power=AMPLITUDE**2):
    """GNU Radio's Channel Model. The SNR is a data symbol's, after the matched filter."""
    noise = np.sqrt(power * frame_format.samples_per_symbol / 10 ** (snr_db / 10))
    return channels.channel_model(noise, hertz / frame_format.sample_rate, 1 + ppm * 1e-6, [1], 1)


@pytest.mark.parametrize("frame_format", [PLAIN, SHAPED], ids=["plain", "shaped"])
@pytest.mark.parametrize("most_items", [100, 10**6])
def test_the_block_sends_what_the_transmitter_does(frame_format, most_items):
    sent = random_items(20 * SIZE + 5)
    samples = Flow(sent, TransmitterBlock(frame_format, amplitude=0.5)).run(most_items)
    expected = Transmitter(frame_format).transmit(
        np.unpackbits(np.pad(sent, (0, SIZE - 5))), tails=True
    )
    silence = 256 * frame_format.samples_per_symbol
    np.testing.assert_allclose(samples, np.pad(0.5 * expected, silence), atol=1e-6)


@pytest.mark.parametrize("frame_format", [PLAIN, SHAPED, FrameFormat(pilot_db=32)])
def test_the_default_amplitude_does_not_clip(frame_format):
    assert 0.8 < abs(Flow(random_items(50 * SIZE), TransmitterBlock(frame_format)).run()).max() < 1


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("most_items", [100, 10**6])
def test_the_last_frame_of_a_stream_comes_out(threads, most_items):
    bits, samples = air(6)
    flow = Flow(samples, ReceiverBlock(items="bits", threads=threads))
    np.testing.assert_array_equal(flow.run(most_items), bits)
    assert flow.tags("packet_len") == dict.fromkeys(range(0, len(bits), 3008), 3008)


def test_bytes_that_do_not_fill_a_frame():
    frame_format = FrameFormat(modulation="qpsk", doppler_bins=14)
    size, spare = divmod(frame_format.bits_per_frame, 8)
    assert spare
    sent = random_items(3 * size + 100)
    received = Flow(
        sent, TransmitterBlock(frame_format), channel(30), ReceiverBlock(frame_format)
    ).run()
    np.testing.assert_array_equal(received, np.pad(sent, (0, size - 100)))


def test_coded_256qam():
    frame_format = FrameFormat(modulation="256qam", code_rate=3 / 4)
    sent = random_items(3 * frame_format.bits_per_frame // 8)
    blocks = TransmitterBlock(frame_format), channel(35), ReceiverBlock(frame_format)
    np.testing.assert_array_equal(Flow(sent, *blocks).run(), sent)


def test_an_empty_stream_ends():
    assert not Flow(random_items(0), TransmitterBlock(), ReceiverBlock()).run().size


def test_tags_and_messages_tell_what_the_receiver_found():
    noisy = Flow(random_items(8 * SIZE), TransmitterBlock(), channel(25, hertz=7e3)).run()
    noisy[5250:5650] = 0
    noisy = np.pad(noisy, (0, 200_000))
    frames = list(Receiver().receive(noisy))
    receiver, store = ReceiverBlock(), blocks.message_debug()
    flow = Flow(noisy, receiver)
    flow.top.msg_connect(receiver, "frames", store, "store")
    received = flow.run().reshape(8, SIZE)

    assert list(flow.values("damaged")) == [index == 4 for index in range(8)]
    assert abs(np.median(flow.values("snr_db")) - 25) < 1.5
    assert abs(np.median(flow.values("carrier_offset")) - 7e3) < 100
    assert list(flow.values("start")) == [frame.start for frame in frames]
    assert not flow.tags("doubt")
    assert store.num_messages() == 8
    for index, contents in enumerate(received):
        facts, vector = pmt.to_python(store.get_message(index))
        np.testing.assert_array_equal(vector, contents)
        keys = ("packet_len", "start", "snr_db", "carrier_offset", "damaged")
        assert facts == {key: flow.tags(key)[index * SIZE] for key in keys}


def test_a_wrong_format_is_tagged_and_logged(capfd):
    flow = Flow(air(6, FrameFormat(modulation="qpsk"))[1], ReceiverBlock())
    flow.run()
    assert list(flow.values("damaged")) == [True] * 6
    assert all("the modulation is qpsk" in doubt for doubt in flow.values("doubt"))
    assert len(flow.tags("doubt")) == 6
    assert "".join(capfd.readouterr()).count("the modulation is qpsk") == 1


def test_soft_bits_drive_gnu_radios_viterbi_decoder():
    frame_format, length = FrameFormat(modulation="qpsk"), 746  # 6 bits more end the code's trellis
    code = (length, 7, 2, [79, 109], 0)
    encoder = fec.cc_encoder_make(*code, fec.CC_TERMINATED, False)
    decoder = fec.cc_decoder.make(*code, -1, fec.CC_TERMINATED, False)
    sent = random_items(10 * length, 2)
    coded = Flow(sent, fec.encoder(encoder, 1, 1)).run()
    link = (TransmitterBlock(frame_format, "bits"), channel(8), ReceiverBlock(frame_format, "soft"))
    soft = Flow(coded, *link).run()
    assert 20 < ((soft > 0) != coded).sum() < 0.03 * len(coded)
    decoded = Flow(np.pad(soft / 8, (0, 100)), fec.extended_decoder(decoder, None)).run()
    np.testing.assert_array_equal(decoded, sent)


def test_bad_samples_end_the_stream_after_the_frames_before_them(capfd):
    bits, samples = air(40)
    samples[3 * PLAIN.samples_per_frame] = np.nan
    receiver = ReceiverBlock(items="bits")
    np.testing.assert_array_equal(Flow(samples, receiver, repeat=True).run(), bits[: 3 * 3008])
    assert "at sample 3480" in str(receiver.error)
    assert str(receiver.error) in "".join(capfd.readouterr())


def test_bytes_given_as_bits_end_the_stream():
    transmitter = TransmitterBlock(items="bits")
    assert not Flow(np.full(9000, 65), transmitter, repeat=True).run().size
    assert "bits must be 0 or 1, got 65" in str(transmitter.error)


@pytest.mark.parametrize(
    ("block", "options", "message"),
    [
        (TransmitterBlock, {"items": "soft"}, "items: 'soft' is not known"),
        (TransmitterBlock, {"amplitude": 0}, "amplitude: must be"),
        (TransmitterBlock, {"frame_format": "qpsk"}, "must be a FrameFormat"),
        (ReceiverBlock, {"items": "byte"}, "did you mean 'bytes'"),
        (ReceiverBlock, {"threads": 0}, "threads: must be"),
    ],
)
def test_bad_parameters_are_named(block, options, message):
    with pytest.raises(OtfsError, match=message):
        block(**options)


def wait_until(condition):
    while not condition():
        threading.Event().wait(0.01)


def test_an_endless_flowgraph_can_be_locked_and_stopped():
    """GNU Radio drops what its buffers hold when it unlocks, but whole frames must go on."""
    bits, samples = air(3)
    flow = Flow(samples, ReceiverBlock(items="bits", threads=2), repeat=True)
    flow.top.start()
    for _ in range(3):
        flow.top.lock()
        flow.top.unlock()
        goal = len(flow.sink.data()) + 20 * len(bits)
        wait_until(lambda goal=goal: len(flow.sink.data()) >= goal)
    flow.top.stop()
    flow.top.wait()
    assert bits.tobytes() * 3 in flow.output[-4 * len(bits) :].tobytes()


def test_a_block_downstream_can_end_the_flowgraph():
    sent = random_items(SIZE)
    flow = Flow(sent, TransmitterBlock(), ReceiverBlock(), blocks.head(1, 5 * SIZE), repeat=True)
    np.testing.assert_array_equal(flow.run(), np.tile(sent, 5))


def test_a_flowgraph_can_run_twice():
    sent = random_items(3 * SIZE)
    flow = Flow(sent, TransmitterBlock(), ReceiverBlock())
    flow.run()
    flow.source.rewind()
    np.testing.assert_array_equal(flow.run(), np.tile(sent, 2))


def test_frames_come_out_when_the_input_pauses():
    bits, samples = air(4)
    read, write = os.pipe()
    source, receiver = (
        blocks.file_descriptor_source(8, read),
        ReceiverBlock(None, "bits", threads=2),
    )
    top, sink = gr.top_block(), blocks.vector_sink_b()
    top.connect(source, receiver, sink)
    top.start()
    with open(write, "wb", buffering=0) as pipe:
        pipe.write(np.pad(samples, 1000).tobytes())
        wait_until(lambda: len(sink.data()) == len(bits))
    top.wait()
    np.testing.assert_array_equal(sink.data(), bits)


def test_a_slow_model_behind_a_throttle_loses_no_frame():
    bits, samples = air(400)
    samples = np.pad(samples, (400_000, 0))  # in silence, the block waits for its source
    throttle = blocks.throttle(gr.sizeof_gr_complex, PLAIN.sample_rate)
    flow = Flow(samples, throttle, ReceiverBlock(items="bits", model="amp-gnn-16qam"))
    np.testing.assert_array_equal(flow.run(1024), bits)
    assert not flow.tags("shed")


def fading(frame_format, hertz):
    """A line of sight and two echoes between samples, of unit mean power. The block's sinc filters
    need some taps before the first path."""
    step, gains = frame_format.samples_per_symbol, np.array([1, 0.5, 0.3])
    delays, gains = 4 + step * np.array([0, 0.65, 2.3]), gains / np.linalg.norm(gains)
    doppler = hertz / frame_format.sample_rate
    return channels.selective_fading_model(8, doppler, True, 4, 1, delays, gains, 8 + 3 * step)


FAULTS = {
    "fading": lambda: [fading(SHAPED, 1000), channel(30, SHAPED)],
    "fast clock": lambda: [channel(30, SHAPED, hertz=100e3, ppm=50)],
    "slow clock": lambda: [channel(30, SHAPED, hertz=-100e3, ppm=-50)],
    "wandering clocks": lambda: [
        channels.sro_model(SHAPED.sample_rate, 0.5, 50e-6 * SHAPED.sample_rate, 1),
        channels.cfo_model(SHAPED.sample_rate, 1, 5e3, 1),
        channel(30, SHAPED),
    ],
    "DC and IQ imbalance": lambda: [
        channel(30, SHAPED, hertz=15e3),
        channels.impairments(-20, 0.5, 3, 0.03, -0.02, 0, 0, 0),
    ],
    "all at once": lambda: [
        fading(SHAPED, 500),
        channel(30, SHAPED, hertz=-40e3, ppm=25),
        channels.impairments(-20, 0.5, 3, 0.03, -0.02, 0, 0, 0),
    ],
}


@pytest.mark.parametrize("name", FAULTS)
def test_frames_survive_gnu_radios_channels(name):
    sent = random_items(100 * SHAPED.bits_per_frame, 2)
    link = (TransmitterBlock(SHAPED, "bits"), *FAULTS[name](), ReceiverBlock(SHAPED, "bits"))
    flow = Flow(sent, *link)
    received = flow.run()
    assert len(received) == len(sent)
    ber, damaged = (received != sent).mean(), flow.values("damaged").sum()
    print(f"{name}: BER {ber:.1e}, {damaged} of 100 frames damaged")
    assert ber < 1e-3
    assert damaged <= 2
    assert not flow.tags("doubt")


def test_a_radio_at_another_rate():
    sent = random_items(20 * SIZE)
    radio = filters.rational_resampler_ccc(2, 3, fractional_bw=0.45)
    receiver = ReceiverBlock(SHAPED, recording_rate=2.56e6)
    received = Flow(sent, TransmitterBlock(SHAPED), channel(30, SHAPED), radio, receiver).run()
    np.testing.assert_array_equal(received, sent)


@pytest.mark.parametrize(("modulation", "doppler"), [("16qam", None), ("qpsk", 500)])
def test_a_file_goes_through_the_commands_and_gnu_radio(tmp_path, modulation, doppler):
    frame_format = dataclasses.replace(SHAPED, modulation=modulation)
    flags = ("--modulation", modulation, "--samples-per-symbol", 2, "--sample-rate", 3.84e6)
    flags += ("--code-rate", "none")
    framing, count = Framing(frame_format.bits_per_frame), 200
    content = random_items(count * framing.room - 17).tobytes()
    (tmp_path / "file").write_bytes(content)
    run(*COMMAND, "transmit", "file", "-o", "sent.cf32", *flags, cwd=tmp_path)

    samples = np.fromfile(tmp_path / "sent.cf32", np.complex64)
    samples *= AMPLITUDE / samples.std()
    chain = [fading(frame_format, doppler)] if doppler else []
    chain += [
        channel(25, frame_format, hertz=10e3, ppm=25),
        blocks.complex_to_interleaved_char(False, 100),
    ]
    Flow(samples, *chain).run().tofile(tmp_path / "air.ci8")

    receive = (*COMMAND, "receive", "air.ci8", "--payload", "copy", "-o", "frames.npz", *flags)
    result = subprocess.run(list(map(str, receive)), cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode in (0, 4), result.stderr
    frames = np.load(tmp_path / "frames.npz")
    pieces = [piece for piece in map(framing.unpack, frames["bits"]) if piece]
    print(f"{modulation}: {len(pieces)} of {count} CRCs hold, {np.median(frames['snr_db']):.1f} dB")
    assert len({piece.index for piece in pieces}) >= 0.9 * count
    whole = len(pieces) == count
    assert result.returncode == (0 if whole else 4)
    copy = (tmp_path / ("copy" if whole else "copy.partial")).read_bytes()
    for piece in pieces:
        place = slice(piece.index * framing.room, (piece.index + 1) * framing.room)
        assert piece.data == content[place] == copy[place]


def test_a_megabyte_arrives_whole_through_eva_at_15_db(tmp_path):
    flags = ("--samples-per-symbol", 2, "--sample-rate", 3.84e6, "--code-rate", "1/2")
    content = np.random.default_rng(2).bytes(10**6)
    (tmp_path / "file").write_bytes(content)
    sending = ("transmit", "file", "-o", "sent.cf32", "--repair", "10%")
    run(*COMMAND, *sending, *flags, cwd=tmp_path)
    delays = 4 + 3.84e-3 * np.array([0, 30, 150, 310, 370, 710, 1090, 1730, 2510])
    gains = 10 ** (np.array([0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]) / 20)
    gains /= np.linalg.norm(gains)
    top = gr.top_block()
    top.connect(
        blocks.file_source(gr.sizeof_gr_complex, str(tmp_path / "sent.cf32")),
        channels.selective_fading_model(8, 444 / 3.84e6, False, 0, 1, delays, gains, 19),
        channel(15, SHAPED, hertz=10e3, ppm=10),
        sink := blocks.file_sink(gr.sizeof_gr_complex, str(tmp_path / "air.cf32")),
    )
    top.run()
    sink.close()
    print(run(*COMMAND, "receive", "air.cf32", "--payload", "copy", *flags, cwd=tmp_path))
    assert (tmp_path / "copy").read_bytes() == content
    seconds = (tmp_path / "sent.cf32").stat().st_size / gr.sizeof_gr_complex / SHAPED.sample_rate
    print(f"goodput {8 / seconds:.2f} Mbit/s")


def test_the_block_tags_each_message_with_its_crc():
    coded = dataclasses.replace(PLAIN, code_rate=1 / 2)
    sent = random_items(20 * coded.bits_per_frame // 8)
    flow = Flow(sent, TransmitterBlock(coded), channel(10), ReceiverBlock(coded))
    np.testing.assert_array_equal(flow.run(), sent)
    assert flow.values("crc_ok").tolist() == [True] * 20


def test_the_last_frame_comes_out_while_the_source_pauses():
    (bits, samples), (reader, writer) = air(3), os.pipe()
    top, sink = gr.top_block(), blocks.vector_sink_b()
    source, receiver = blocks.file_descriptor_source(gr.sizeof_gr_complex, reader), ReceiverBlock()
    top.connect(source, receiver, sink)
    top.start()
    with open(writer, "wb") as pipe:
        pipe.write(samples.tobytes())
        pipe.flush()
        deadline = time.monotonic() + 20
        while len(sink.data()) < 3 * SIZE and time.monotonic() < deadline:
            time.sleep(0.05)
        heard = list(sink.data())
    top.wait()
    np.testing.assert_array_equal(heard, np.packbits(bits))


def test_the_manuals_python_runs():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/gnuradio.md").read_text(), re.DOTALL)
    (promised,) = re.findall(r"# prints: (.*)", code)
    assert promised in run(sys.executable, "-c", code).splitlines()


def test_the_manuals_commands_copy_a_file_through_the_example(tmp_path):
    page = (ROOT / "docs/gnuradio.md").read_text()
    (commands,) = (each for each in re.findall(r"```sh\n(.*?)```", page, re.S) if "grcc" in each)
    shutil.copytree(ROOT / "examples/gnuradio", tmp_path / "examples/gnuradio")
    sent = random_items(20 * 188 - 50).tobytes()
    (tmp_path / "LICENSE").write_bytes(sent)
    environment = os.environ | {
        "GRC_BLOCKS_PATH": run(sys.executable, "-m", "otfs_runtime.gnuradio").strip(),
        "HOME": str(tmp_path),
        "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]),
    }
    output = run("bash", "-ec", commands, cwd=tmp_path, env=environment)
    assert output.count("Key: snr_db") == 20
    assert (tmp_path / "copy.txt").read_bytes() == sent
    (explained,) = re.findall(r'warn that the flowgraph "(.*?)"', page)
    (warning,) = (line for line in output.splitlines() if "Warning" in line)
    assert explained in warning


@pytest.fixture(scope="module")
def toolchain():
    """The command in the toolchain's own environment, since this one has no torch."""
    return os.environ["OTFS_TOOLCHAIN_PYTHON"], "-m", "otfs_deploy"


@pytest.fixture(scope="module")
def graph(toolchain, tmp_path_factory):
    """Its fused engine lies beside it."""
    path = tmp_path_factory.mktemp("graph") / "rx.onnx"
    flags = ("--for-receiver", "--samples-per-symbol", 2, "--sample-rate", 3.84e6)
    run(*toolchain, "export", "vamp-gnn-qpsk", "-o", path, *flags, "--engine", "--library", "fused")
    return path


@pytest.mark.parametrize("backend", ["onnxruntime", "fused" if HAS_GPU else "fused-cpu"])
def test_a_graph_receives_what_gnu_radio_shaped_faded_and_offset(
    tmp_path, toolchain, graph, backend
):
    content = np.random.default_rng(1).bytes(1000 if backend == "fused-cpu" else 15000)
    model = graph if backend == "onnxruntime" else graph.with_suffix(".engine")
    (tmp_path / "file").write_bytes(content)
    unshaped = ("--modulation", "qpsk", "--samples-per-symbol", 1)
    run(*COMMAND, "transmit", "file", "-o", "symbols.cf32", *unshaped, cwd=tmp_path)
    symbols = np.pad(np.fromfile(tmp_path / "symbols.cf32", np.complex64), 300)
    pulse = filters.firdes.root_raised_cosine(2, 2, 1, SHAPED.rolloff, 65)
    chain = (
        filters.interp_fir_filter_ccf(2, pulse),
        fading(SHAPED, 500),
        channel(28, SHAPED, hertz=-23e3, ppm=20),
        blocks.complex_to_interleaved_char(False, 60),
    )
    Flow(symbols * AMPLITUDE / symbols.std(), *chain).run().tofile(tmp_path / "air.ci8")
    flags = ("--modulation", "qpsk", "--samples-per-symbol", 2, "--sample-rate", 3.84e6)
    flags += ("--model", model, "--backend", backend, "--payload", "copy")
    output = run(*toolchain, "receive", "air.ci8", *flags, cwd=tmp_path)
    print(output)
    assert f"on {backend}" in output
    assert "Warning" not in output
    assert (tmp_path / "copy").read_bytes() == content


def test_the_block_takes_a_graph(graph):
    frame_format = dataclasses.replace(SHAPED, modulation="qpsk")
    sent = random_items(30 * SIZE // 2)
    receiver = ReceiverBlock(frame_format, model=graph, backend="onnxruntime")
    chain = (TransmitterBlock(frame_format), fading(SHAPED, 500), channel(28, SHAPED), receiver)
    np.testing.assert_array_equal(Flow(sent, *chain).run(), sent)
    with pytest.raises(OtfsError, match="is for qpsk"):
        ReceiverBlock(SHAPED, model=graph, backend="onnxruntime")
