"""The exported graph's contract."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._errors import OtfsError
from .._signal import Channel
from .spec import ModelSpec

OUTPUTS = ("llr", "symbols")


def input_shapes(spec: ModelSpec) -> dict[str, tuple[int, ...]]:
    """Each input's shape after the batch axis, in the graph's order."""
    grid, paths = (spec.doppler_bins, spec.delay_bins), spec.max_paths
    lead = (spec.antennas,) if spec.antennas > 1 else ()
    shapes: dict[str, tuple[int, ...]] = {"y": (*lead, *grid, 2)}
    if spec.max_taps is None:
        shapes |= {"gains": (*lead, paths, 2), "delays": (*lead, paths), "dopplers": (*lead, paths)}
    else:
        shapes["taps"] = (*lead, spec.max_taps, grid[0] * grid[1], 2)
    shapes |= {"noise_var": (), "mask": grid}
    return shapes | ({"prior": (*grid, spec.bits_per_symbol)} if spec.prior else {})


def frame_shapes(spec: ModelSpec) -> dict[str, tuple[int, ...]]:
    """The inputs' shapes, and then the outputs'."""
    grid = (spec.doppler_bins, spec.delay_bins)
    return input_shapes(spec) | {"llr": (*grid, spec.bits_per_symbol), "symbols": (*grid, 2)}


def tensor_dtype(name: str) -> np.dtype[np.generic]:
    return np.dtype(np.int32 if name == "delays" else np.float32)


class Paths(NamedTuple):
    gains: Array  # complex64 [B, P], or [B, A, P] with several antennas
    delays: Array  # int32, of the same shape
    dopplers: Array  # float32


class DenseTaps(NamedTuple):
    taps: Array  # complex64 [B, L, N·M] or [B, A, L, N·M], for delays 0 to L − 1
    wrap: str


class Inputs(NamedTuple):
    """A checked, non-empty batch in C order, scaled so that fp32 holds it."""

    y: Array  # complex64 [B, N, M] or [B, A, N, M]
    channel: Paths | DenseTaps
    noise_var: Array  # float32 [B]
    mask: Array | None = None  # float32 [B, N, M]; None where every position is data
    prior: Array | None = None  # float32 [B, N, M, bits per symbol]

    def fitting(self, spec: ModelSpec) -> ModelSpec:
        """`spec` for a graph that takes just these inputs, with no padding."""
        spec = dataclasses.replace(spec, prior=self.prior is not None, max_taps=None, wrap="frame")
        if isinstance(self.channel, Paths):
            return dataclasses.replace(spec, max_paths=self.channel.gains.shape[-1])
        taps, wrap = self.channel
        return dataclasses.replace(spec, max_taps=taps.shape[-2], wrap=wrap)

    def tensors(self, spec: ModelSpec) -> dict[str, Array]:
        """The real input tensors of the graph of `spec`, padded with zeros."""
        given: dict[str, Any] = self.channel._asdict()
        given |= {"y": self.y, "noise_var": self.noise_var}
        if isinstance(self.channel, Paths) and spec.max_taps is not None:
            given |= _as_taps(self.channel, spec)._asdict()
        self._check_graph(spec, given.get("taps"), given.get("wrap", "frame"))
        given |= {"mask": self.mask, "prior": self.prior}
        tensors = {}
        for name, shape in input_shapes(spec).items():
            values = given[name]
            if values is not None and values.dtype.kind == "c":
                values = as_pairs(values)
            if values is None or values.shape[1:] != shape:
                whole = np.full((len(self.y), *shape), name == "mask", tensor_dtype(name))
                if values is not None:
                    whole[tuple(map(slice, values.shape))] = values
                values = whole
            tensors[name] = values
        return tensors

    def _check_graph(self, spec: ModelSpec, taps: Array | None, wrap: str) -> None:
        flags = []
        if taps is not None and (taps.shape[-2] > (spec.max_taps or 0) or wrap != spec.wrap):
            flags.append(f"--max-taps {taps.shape[-2]} --wrap {wrap}")
        if self.prior is not None and not spec.prior:
            flags.append("--prior")
        if flags:
            takes = "paths" if spec.max_taps is None else f"{spec.max_taps} taps, {spec.wrap} wrap"
            raise OtfsError(
                f"model: its graph takes {takes} and {'a' if spec.prior else 'no'} prior; export "
                f"it with {' '.join(flags)}, or use the native back end"
            )


def _as_taps(paths: Paths, spec: ModelSpec) -> DenseTaps:
    values, delays, _ = Channel(*paths)._taps(spec.doppler_bins, spec.delay_bins)
    lags = np.arange(paths.delays[paths.gains != 0].max(initial=0) + 1)
    taps = (lags[:, None] == delays[..., None, :]) @ values
    return DenseTaps(taps.astype(np.complex64), "frame")


def as_pairs(values: Array) -> Array:
    """A view of complex64 [...] as float32 [..., 2]."""
    return values.view(np.float32).reshape(*values.shape, 2)


def batch_for(spec: ModelSpec, symbols: int) -> int:
    """How many frames hold about `symbols` symbols; at least one."""
    return max(1, symbols // (spec.delay_bins * spec.doppler_bins))
