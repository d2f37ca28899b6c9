"""The kernel checks and scales a caller's arrays for itself, just as Python does for the others."""

import pickle

import numpy as np
import pytest

from otfs_runtime import Channel, Detector, Link, OtfsError, TapChannel
from otfs_runtime._signal import channel as channel_module
from support import assert_same

GRID = {"delay_bins": 21, "doppler_bins": 6}


class ThroughPython:
    """The same kernel, behind the checks and the scaling that the other back ends get."""

    def __init__(self, backend):
        self.name, self.max_batch, self.run = backend.name, backend.max_batch, backend.run


def both(**options):
    detector = Detector.load(grid=(21, 6), **options)
    return detector, Detector(detector.spec, ThroughPython(detector._backend))


@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize("guard", ["frame-cp", "slot-cp"])
@pytest.mark.parametrize(
    ("dtype", "scale"), [(np.complex64, 1), (np.complex64, 1e-39), (np.complex128, 1e150)]
)
def test_the_kernel_takes_arrays_as_they_are(antennas, guard, dtype, scale, monkeypatch):
    frames = Link(**GRID, antennas=antennas, guard=guard, snr_db=12).simulate(3)
    direct, indirect = both(antennas=antennas, threads=2)
    monkeypatch.setattr(direct, "_check_and_run", None)
    old, rng = frames.channel, np.random.default_rng(0)
    if isinstance(old, Channel):
        channel = Channel(old.gains * scale, old.delays, old.dopplers)
    else:
        channel = TapChannel((old.taps * scale).astype(dtype), old.wrap)
    y, noise = (frames.y * scale).astype(dtype), frames.noise_var * scale**2
    mask, prior = rng.random((3, 6, 21)) < 0.9, rng.normal(size=frames.bits.shape)
    for arguments, options in [
        ((y, channel, noise * np.arange(1, 4)), {"mask": mask, "prior": prior}),
        ((np.asfortranarray(y), channel[0], noise), {"mask": mask[0].astype(int)}),
        ((y[1], channel[1], noise), {"prior": prior[1].astype(np.float32)}),
    ]:
        result = direct._detect(*arguments, **options)
        assert result.bits.any()
        assert_same(result, indirect._detect(*arguments, **options))


def test_what_the_kernel_cannot_read_is_converted():
    frames, (detector, _) = Link(**GRID).simulate(2), both()
    expected = detector.detect(frames.y, frames.channel, 0.0)
    for y, noise in ((frames.y.astype(">c16"), 0.0), (frames.y, 0), (frames.y.tolist(), [0, 0])):
        assert_same(detector.detect(y, frames.channel, noise), expected)


def spoiled(shape, value, fill=1.0):
    array = np.full(shape, fill)
    array.flat[-1] = value
    return array


@pytest.mark.parametrize(
    "change",
    [
        {"y": spoiled((3, 6, 21), np.nan, 1j)},
        {"y": spoiled((3, 6, 21), -np.inf, 1j)[..., ::-1].astype(np.complex64)},
        {"noise_var": spoiled(3, -1e-300)},
        {"noise_var": np.inf},
        {"noise_var": np.ones(1)},
        {"noise_var": np.True_},
        {"mask": spoiled((3, 6, 21), 2).astype(np.uint8)},
        {"mask": spoiled((6, 21), np.nan)},
        {"mask": np.ones((21, 6), bool)},
        {"mask": np.ones((6, 21), complex)},
        {"prior": spoiled((3, 6, 21, 4), 2e30)},
        {"prior": np.ones((6, 21, 4))},
        {"prior": np.ones((3, 6, 21, 4), bool)},
        {"channel": Channel([1], [21], [0])},
        {"channel": Channel([1], [0], [6 + 1e-12])},
        {"channel": Channel([[1]], [[0]], [[0]])},
        {"channel": TapChannel(np.ones((22, 126)))},
        {"channel": TapChannel(np.ones((2, 63)))},
        {"channel": None},
    ],
    ids=lambda change: next(iter(change)),
)
def test_the_kernel_refuses_what_python_refuses(change):
    good = {"y": np.ones((3, 6, 21), complex), "channel": Channel([1], [0], [0]), "noise_var": 0.1}
    messages = []
    for detector in both(threads=2):
        with pytest.raises(
            OtfsError, match=r"^(y|noise_var|mask|prior|channel|taps|d\w+):"
        ) as error:
            detector.detect(**good | change)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    ("position", "values"),
    [
        (0, np.array([1, 2j], np.complex64)),
        (0, np.array([1, complex(0, np.inf)])),
        (0, np.array([1.0, 2.0])),
        (1, np.array([3.0, 0.0], np.float32)),
        (1, np.arange(4)[::2]),
        (1, np.array([0, 1.5])),
        (1, np.array([0, -1])),
        (1, np.array([0, 2**32])),
        (1, np.array([0, 2**20])),
        (1, np.array([True, False])),
        (1, np.array([0])),
        (2, np.array([0, np.nan])),
        (2, np.array([0, 1j])),
        (2, np.array([1, -2])),
    ],
)
def test_a_channel_is_the_same_without_the_kernel(position, values, monkeypatch):
    arrays = [np.array([1j, 0.5]), np.array([0, 3]), np.array([0.5, -1])]
    arrays[position] = values

    def outcome():
        try:
            channel = Channel(*arrays)
        except OtfsError as error:
            return str(error)
        for own, given in zip(vars(channel).values(), arrays, strict=True):
            assert not own.flags.writeable
            assert not np.shares_memory(own, given)
        copied = pickle.loads(pickle.dumps(channel))
        return [(own.dtype, own.tolist()) for own in vars(copied).values()]

    with_kernel = outcome()
    monkeypatch.setattr(channel_module, "_plain_paths", lambda *arrays: None)
    assert outcome() == with_kernel
