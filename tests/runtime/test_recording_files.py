"""Each kind of recording, against other readers and writers, and the stored frame format."""

import hashlib
import io
import json
import struct
import tarfile
import wave
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
from scipy.io import savemat, wavfile

from otfs_runtime import FrameFormat, OtfsError, Transmitter, open_recording, write_recording
from otfs_runtime._io import read_preamble

FORMAT = FrameFormat()
SAMPLES = Transmitter().transmit(np.random.default_rng(0).integers(0, 2, (2, 3008)))
CHIRP = np.exp(-1j * np.pi * np.arange(160) * np.arange(1, 161) / 161)
PAIRS = np.array([[0.5, -0.25], [-0.75, 0.125], [0, 0.875]])

pytestmark = [pytest.mark.usefixtures("cli"), pytest.mark.filterwarnings("error::UserWarning")]


def read(path, **options):
    return np.concatenate(list(open_recording(path, **options)))


def snr_db(found):
    """Against SAMPLES, at the best real scale."""
    scale = np.vdot(SAMPLES, found).real / np.vdot(SAMPLES, SAMPLES).real
    assert scale > 0
    return -10 * np.log10(np.mean(abs(found / scale - SAMPLES) ** 2) + 1e-30)


def sigmf_pair(data, datatype="cf32_le", captures=None, **fields):
    fields = {
        "datatype": datatype,
        "version": "1.0.0",
        "sha512": hashlib.sha512(data).hexdigest(),
    } | fields
    meta = {"global": {f"core:{key}": value for key, value in fields.items()}, "annotations": []}
    meta["captures"] = captures or [{"core:sample_start": 0}]
    return {".sigmf-meta": json.dumps(meta).encode(), ".sigmf-data": data}


def save_pair(*arguments, **fields):
    for ending, data in sigmf_pair(*arguments, **fields).items():
        Path(f"a{ending}").write_bytes(data)


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("a.cu8", [-127.5, 0.5, -0.5, 72.5]),
        ("a.CS8", [0, -128, 127, -56]),
        ("a.ci8", [0, -128, 127, -56]),
    ],
)
def test_what_the_bytes_of_an_8_bit_file_mean(name, wanted):
    data = bytes([0, 128, 127, 200])
    Path(name).write_bytes(data)
    save_pair(data, name[2:].lower().replace("s", "i"))
    for path in (name, "a.sigmf-meta"):
        np.testing.assert_array_equal(128 * read(path).view(np.float32), wanted)


@pytest.mark.parametrize(
    ("name", "raw", "least_db"),
    [
        *((f"a.{kind}", None, 34) for kind in ("cu8", "ci8", "cs8")),
        *(("a.sigmf-meta", kind, 34) for kind in ("cu8", "ci8")),
        ("a.sigmf-meta", "ci32", 120),
        ("a.wav", "cu8", 34),
        ("a.wav", None, 65),
        *(("a.wav", kind, 110) for kind in ("ci24", "ci32", "cf32")),
        ("a.npy", None, 120),
    ],
)
def test_what_is_written_is_read_here_and_elsewhere(name, raw, least_db):
    write_recording(name, iter(np.array_split(SAMPLES, 5)), FORMAT, raw=raw)
    found = read(name)
    assert snr_db(found) > least_db
    assert open_recording(name).sample_count == len(SAMPLES)
    if name == "a.wav":
        rate, pairs = wavfile.read(name)
        assert rate == open_recording(name).sample_rate == 1_920_000
        assert snr_db((pairs - 128.0 * (raw == "cu8")) @ [1, 1j]) > least_db
    elif name == "a.npy":
        np.testing.assert_array_equal(np.load(name), SAMPLES)
    elif name == "a.sigmf-meta":
        theirs = sigmf.fromfile(name)
        theirs.validate()
        np.testing.assert_allclose(theirs.read_samples(), found, atol=0.006)  # its cu8 zero is 128


@pytest.mark.parametrize("raw", ["cu8", "ci8", "wav"])
def test_pipes(monkeypatch, capsysbinary, raw):
    write_recording("-", np.pad(SAMPLES, 100), FORMAT, raw=raw)
    data = capsysbinary.readouterr().out
    Path("a.bin").write_bytes(data)
    assert snr_db(read("a.bin", raw=raw)[100:-100]) > 31
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data))))
    np.testing.assert_array_equal(read("-", raw=raw), read("a.bin", raw=raw))


def test_8_bit_clipping_is_reported_and_does_not_wrap(capsysbinary):
    with pytest.warns(UserWarning, match="some samples clip as ci8"):
        write_recording("-", np.r_[SAMPLES, [100 - 100j] * 2], FORMAT, raw="ci8")
    assert capsysbinary.readouterr().out[-2:] == bytes([127, 128])
    with pytest.warns(UserWarning, match="so weak"):
        write_recording("a.ci8", np.r_[SAMPLES, 1000], FORMAT)
    write_recording("a.cu8", SAMPLES, FORMAT)
    with pytest.warns(UserWarning, match="or try --raw cu8"):
        read("a.cu8", raw="ci8")


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8"])
def test_wav_from_scipy(dtype):
    scale = 1 if dtype[0] == "f" else 2 ** (8 * int(dtype[1]) - 1)
    wavfile.write("a.wav", 2_048_000, (PAIRS * scale + 128 * (dtype == "u1")).astype(dtype))
    np.testing.assert_array_equal(read("a.wav"), PAIRS @ [1, 1j])
    assert open_recording("a.wav").sample_rate == 2_048_000
    with pytest.warns(UserWarning, match="--raw is ignored"):
        np.testing.assert_array_equal(read("a.wav", raw="ci16"), PAIRS @ [1, 1j])


def test_24_bit_wav_from_the_standard_library():
    with wave.open("a.wav", "wb") as file:
        file.setparams((2, 3, 48000, 0, "NONE", ""))
        for value in PAIRS.ravel():
            file.writeframesraw(int(value * 2**23).to_bytes(3, "little", signed=True))
    np.testing.assert_array_equal(read("a.wav"), PAIRS @ [1, 1j])


def test_wav_as_sdr_programs_write_it():
    def chunk(name, body):
        return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)

    data = (PAIRS * 32768).astype("<i2").tobytes()
    form = chunk(
        b"fmt ", struct.pack("<HHIIHHHHIH14x", 0xFFFE, 2, 8000, 32000, 4, 16, 22, 16, 3, 1)
    )
    extra, unknown = chunk(b"auxi", b"x" * 70_001), b"\xff" * 4
    sizes = chunk(b"ds64", struct.pack("<QQQI", 0, len(data), 3, 0))
    for start, rest in [
        (b"RIFF", form + extra + chunk(b"data", data) + chunk(b"LIST", b"tags")),
        (b"RIFF", form + chunk(b"data", b"") + data),  # the writer was killed
        (b"RIFF", form + chunk(b"data", data[:4]) + data[4:]),  # or after it had set a length
        (b"RIFF", form + chunk(b"data", data) + b"TAG" + bytes(125)),
        (b"RF64", sizes + form + b"data" + unknown + data + chunk(b"LIST", b"tags")),
    ]:
        Path("a.wav").write_bytes(start + unknown + b"WAVE" + rest)
        np.testing.assert_array_equal(read("a.wav"), PAIRS @ [1, 1j])
    Path("a.wav").write_bytes(b"RIFF" + unknown + b"WAVE" + form + chunk(b"data", data)[:-4])
    with pytest.warns(UserWarning, match="shorter than its header"):
        assert len(read("a.wav")) == 2


@pytest.mark.parametrize("array", [SAMPLES.astype(">c16"), SAMPLES[:, None], SAMPLES[None].T.T])
def test_npy_in_any_byte_order_and_orientation(array):
    np.save("a.npy", array)
    np.testing.assert_array_equal(read("a.npy"), SAMPLES)


def test_unusable_files_are_named():
    wavfile.write("mono.wav", 8000, np.zeros(9, np.int16))
    Path("cut.wav").write_bytes(Path("mono.wav").read_bytes()[:30])
    np.save("real.npy", np.zeros(9))
    np.save("objects.npy", np.array([{}, {}]))
    np.save("cut.npy", SAMPLES)
    Path("cut.npy").write_bytes(Path("cut.npy").read_bytes()[:999])
    for name in ("bare.wav", "bare.npy", "bare.sigmf", "a.iq8"):
        Path(name).write_bytes(b"\1" * 99)
    for name, message in {
        "mono.wav": "2 channels",
        "cut.wav": "ends before its samples",
        "bare.wav": "no RIFF header",
        "real.npy": "complex vector",
        **dict.fromkeys(("objects.npy", "cut.npy", "bare.npy"), "as an .npy file"),
        "bare.sigmf": "not a whole tar archive",
        "a.iq8": "cu8 for an RTL-SDR",
    }.items():
        with pytest.raises(OtfsError, match=message):
            open_recording(name)
    for name, options, message in [
        ("b.wav", {"raw": "ci8"}, "unsigned"),
        ("b.wav", {"recording_rate": 1000.5}, "cannot state"),
        ("b.npy", {"raw": "cu8"}, "end it in .cu8"),
        ("b.sigmf-meta", {"raw": "ci24"}, "no 24-bit"),
        ("b.sigmf-meta", {"raw": "wav"}, "end it in .wav"),
    ]:
        with pytest.raises(OtfsError, match=message):
            write_recording(name, SAMPLES, FORMAT, **options)
    assert not list(Path().glob("*b.*"))


def test_a_hash_may_be_in_upper_case_but_not_wrong():
    data = SAMPLES.tobytes()
    save_pair(data, sha512=hashlib.sha512(data).hexdigest().upper())
    np.testing.assert_array_equal(read("a"), SAMPLES)
    Path("a.sigmf-data").write_bytes(data[::-1])
    with pytest.raises(OtfsError, match="does not match the hash"):
        open_recording("a")


def test_sigmf_over_a_file_with_a_header_and_a_trailer():
    data = b"head" + SAMPLES.tobytes() + b"end"
    captures = [{"core:sample_start": 0, "core:header_bytes": 4}]
    save_pair(data, captures=captures, dataset="b.bin", trailing_bytes=3)
    Path("a.sigmf-data").rename("b.bin")
    np.testing.assert_array_equal(read("a.sigmf-meta"), SAMPLES)


@pytest.mark.parametrize("name", ["all.sigmf", "all.sigmf.gz", "all.sigmf.zip"])
def test_one_of_an_archives_recordings_is_chosen(name):
    pairs = {
        "one": sigmf_pair(SAMPLES.tobytes()),
        "two": sigmf_pair(SAMPLES[::-1].tobytes(), sample_rate=2e6),
        "bad": sigmf_pair(SAMPLES.tobytes(), sha512="0" * 128),
    }
    members = {f"{key}/{key}{end}": data for key in pairs for end, data in pairs[key].items()}
    members["one/._one.sigmf-meta"] = b"\0"
    if name.endswith("zip"):
        with zipfile.ZipFile(name, "w") as archive:
            for member, data in members.items():
                archive.writestr(member, data)
    else:
        with tarfile.open(name, "w:gz" if name.endswith("gz") else "w") as archive:
            for member, data in members.items():
                entry = tarfile.TarInfo(member)
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))
    np.testing.assert_array_equal(read(f"{name}:one"), SAMPLES)
    np.testing.assert_array_equal(read(f"{name}:two"), SAMPLES[::-1])
    assert open_recording(f"{name}:two").sample_rate == 2e6
    for choice, message in {
        "": rf"3 recordings \(one, two, bad\); choose one, as in {name}:one",
        ":tow": "did you mean 'two'",
        ":bad": "hash",
    }.items():
        with pytest.raises(OtfsError, match=message):
            open_recording(name + choice)


def test_a_plain_format_is_stored_as_version_1():
    keys = {"modulation": "qpsk", "delay_bins": 64, "doppler_bins": 16, "max_delay": 5}
    keys |= {"cyclic_prefix": None, "pilot_db": 25.0}
    layout = FrameFormat(**keys | {"max_delay": np.int64(5)}, sample_rate=1e6, pilot_guard=5)
    for name in ("a.sigmf-meta", "a.npz"):
        write_recording(name, SAMPLES, layout)
        recording = open_recording(name)
        assert recording.frame_format == FrameFormat(**keys, sample_rate=1e6)
        assert recording.sample_rate == 1e6
    fields = json.loads(Path("a.sigmf-meta").read_text())["global"]
    assert (fields["otfs:frame_format"], fields["core:sample_rate"]) == (keys | {"version": 1}, 1e6)
    stored = json.loads(np.load("a.npz")["frame_format"].item())
    assert stored == keys | {"version": 1, "sample_rate": 1e6}


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.npz", "a.mat"])
@pytest.mark.parametrize(
    ("fields", "rate"),
    [
        ({}, 2.048e6),
        ({"custom_preamble": CHIRP, "pilot_guard": (3, 9), "doppler_guard": 4}, None),
        ({"guard": "slot-zp", "pilot_doppler": 2, "samples_per_symbol": 2, "rolloff": 1.0}, 2.4e6),
    ],
)
def test_any_other_format_survives_exactly(name, fields, rate):
    write_recording(name, SAMPLES, FrameFormat(**fields), recording_rate=rate)
    recording = open_recording(name)
    assert recording.frame_format == FrameFormat(**fields)
    assert recording.sample_rate == (rate or 1.92e6)


def test_a_preamble_comes_from_any_kind_of_file():
    np.save("p.npy", CHIRP)
    np.savez("p.npz", preamble=CHIRP, samples=SAMPLES)
    savemat("p.mat", {"zc": CHIRP, "fs": 1e6})
    savemat("two.mat", {"zc": CHIRP, "other": CHIRP.real})
    CHIRP.astype("<c8").tofile("p.cf32")
    for name in ("p.npy", "p.npz", "p.mat", "two.mat:zc", "p.cf32"):
        np.testing.assert_allclose(read_preamble(name).ravel(), CHIRP, atol=1e-7)
    for name, message in {
        "two.mat": "as in two.mat:zc",
        "two.mat:zcc": "did you mean 'zc'",
        "p.txt": "must end in",
        "absent.npy": "No such file",
    }.items():
        with pytest.raises(OtfsError, match=message):
            read_preamble(name)


@pytest.mark.parametrize("command", ["simulate a.sigmf-meta", "transmit p.npy -o a.sigmf-meta"])
def test_flags_reach_the_stored_format(cli, command):
    np.save("p.npy", CHIRP)
    flags = (
        "--guard slot-cp --pilot-delay 30 --pilot-doppler 2 --pilot-guard 4,9 --doppler-guard 5 "
        "--preamble p.npy --samples-per-symbol 2 --rolloff 0.35 --recording-rate 2.048e6 "
        "--code-rate 2/3"
    )
    cli(*command.split(), *flags.split())
    recording = open_recording("a.sigmf-meta")
    assert recording.sample_rate == 2.048e6
    assert recording.frame_format == FrameFormat(
        guard="slot-cp",
        pilot_delay=30,
        pilot_doppler=2,
        pilot_guard=(4, 9),
        doppler_guard=5,
        custom_preamble=CHIRP,
        samples_per_symbol=2,
        rolloff=0.35,
        code_rate=2 / 3,
    )
    unshaped = ("--samples-per-symbol", 1, "--rolloff", 0.3)
    assert "needs a --samples-per-symbol" in cli(*command.split(), *unshaped, status=2)
    assert "BEFORE,AFTER" in cli(*command.split(), "--pilot-guard", "1,2,3", status=2)


def test_two_real_sigmf_channels_are_i_and_q():
    save_pair(PAIRS.astype("<f4").tobytes(), "rf32_le", num_channels=2)
    np.testing.assert_array_equal(read("a.sigmf-meta"), PAIRS @ [1, 1j])


def test_headers_between_captures_in_a_named_dataset_are_skipped():
    parts = [
        b"head",
        PAIRS[:2].astype("<f4").tobytes(),
        b"more..",
        PAIRS[2].astype("<f4").tobytes(),
    ]
    Path("b.dat").write_bytes(b"".join(parts))
    fields = {"core:datatype": "cf32_le", "core:dataset": "b.dat", "core:metadata_only": True}
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 4},
        {"core:sample_start": 2, "core:header_bytes": 6},
    ]
    Path("b.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures}))
    assert open_recording("b.sigmf-meta").sample_count == 3
    np.testing.assert_array_equal(read("b.sigmf-meta"), PAIRS @ [1, 1j])


@pytest.mark.parametrize("ending", [".SIGMF-META", ".SIGMF-DATA"])
def test_sigmf_endings_may_be_in_capitals(ending):
    write_recording("c.sigmf-meta", SAMPLES, FORMAT)
    for each in (".sigmf-meta", ".sigmf-data"):
        Path(f"c{each}").rename(f"c{each.upper()}")
    np.testing.assert_allclose(read(f"c{ending}"), SAMPLES, atol=1e-5)


def pcm_wav(magic, order, width, length):
    form = struct.pack(f"{order}IHHIIHH", 16, 1, 2, 48000, 96000 * width, 2 * width, 8 * width)
    return magic + bytes(4) + b"WAVEfmt " + form + b"data" + struct.pack(f"{order}I", length)


@pytest.mark.parametrize("width", [2, 3])
@pytest.mark.parametrize(("magic", "order"), [(b"RIFX", "big"), (b"BW64", "little")])
def test_other_kinds_of_wav_are_read(magic, order, width):
    levels = (PAIRS * 2 ** (8 * width - 1)).astype(int).ravel().tolist()
    data = b"".join(each.to_bytes(width, order, signed=True) for each in levels)
    Path("a.wav").write_bytes(pcm_wav(magic, "<>"[order == "big"], width, len(data)) + data)
    np.testing.assert_array_equal(read("a.wav"), PAIRS @ [1, 1j])


def test_a_wav_size_that_has_wrapped_around_loses_nothing():
    with Path("a.wav").open("wb") as file:
        file.write(pcm_wav(b"RIFF", "<", 2, 400))
        file.truncate(file.tell() + 2**32 + 400)  # a hole, which takes no space
    assert open_recording("a.wav").sample_count == 2**30 + 100
