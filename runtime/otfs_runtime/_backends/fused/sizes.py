"""All that the kernel is told when it is compiled: the model's sizes, and where things lie."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from ..._errors import OtfsError
from ..._model import ModelSpec
from ..._signal import Qam

LEAST_DOT = 16  # rows of a matrix product on tensor cores
MOST_CELLS, MOST_ROWS = 4096, 64  # of a padded tile. A block's registers hold no more.
OWN_FEATURES, CORRECTIONS = 5, 2  # tiles that the GNN reads, and writes
OTHER_BACKENDS = "use the tensorrt or cuda back end on a GPU, or native on the CPU"
WARP, _CELLS_A_THREAD, _LEAST_WARPS, _MOST_WARPS = 32, 4, 4, 16


class Offsets:
    """Regions that follow each other in memory. Each attribute is where one begins."""

    def __init__(self, lengths: Mapping[str, int]) -> None:
        vars(self).update(
            zip([*lengths, "end"], accumulate(lengths.values(), initial=0), strict=True)
        )

    def __getattr__(self, name: str) -> int:
        raise AttributeError(name)

    def __repr__(self) -> str:
        """Triton's cache tells kernels apart by this."""
        return repr(vars(self))


@dataclass(frozen=True)
class LayerShape:
    """Padded widths, for both nodes of a symbol, and offsets into the weights and the tables."""

    inputs: int
    outputs: int
    weight: int
    bias: int


@dataclass(frozen=True)
class Sizes:
    """Lengths and offsets count float32 values, and two of those are a symbol.

    Attributes:
        rows, columns: the grid's N and M, padded. `tile` is the length of a padded signal.
        period: the symbols between two wraps of the channel.
        ring, pitch: a ring holds two periods of a signal, with `pitch` symbols from slot to slot.
        max_taps: zero if the graph takes paths.
        most_taps: the most delays that a channel can have.
        prior_bits: the bits of a node if the graph takes a prior, or else zero.
        chunk: the symbols that go through the layers together.
    """

    delay_bins: int
    doppler_bins: int
    symbols: int
    rows: int
    columns: int
    tile: int
    is_padded: bool
    wraps_in_slot: bool
    period: int
    ring: int
    pitch: int
    antennas: int
    max_paths: int
    max_taps: int
    most_taps: int
    bits: int
    prior_bits: int
    levels: tuple[float, ...]
    labels: tuple[tuple[int, ...], ...]
    iterations: int
    cg_steps: int
    rounds: int
    is_half: bool
    warps: int
    chunk: int
    layers: Any
    tables: Offsets
    scratch: Offsets
    scratch_size: int


def padded(length: int, least: int = LEAST_DOT) -> int:
    return max(least, 1 << (length - 1).bit_length())


def check_takes(spec: ModelSpec) -> None:
    if spec.family != "vamp-gnn":
        raise OtfsError(f"the fused kernel runs vamp-gnn, and not {spec.family}; {OTHER_BACKENDS}")
    rows, columns = padded(spec.doppler_bins), padded(spec.delay_bins)
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise OtfsError(
            f"the fused kernel pads a {spec.delay_bins}x{spec.doppler_bins} grid to "
            f"{columns}x{rows}, and takes up to {MOST_CELLS} symbols and {MOST_ROWS} Doppler bins; "
            + OTHER_BACKENDS
        )


def sizes_for(spec: ModelSpec, layers: Any, tables: Offsets) -> Sizes:
    size, slots, qam = spec.delay_bins, spec.doppler_bins, Qam(spec.modulation)
    rows, columns, in_slot = padded(slots), padded(size), spec.wrap == "slot"
    cells, ring = rows * columns, 4 * size * slots
    tile, most_taps = 2 * cells, spec.max_taps or min(spec.antennas * spec.max_paths, size)
    warps = min(max(cells // (WARP * _CELLS_A_THREAD), _LEAST_WARPS), _MOST_WARPS)
    scratch = Offsets(
        {
            "delays": columns,
            "lags": columns,
            "terms": tile,
            "edges": 2 * tile,
            "y": spec.antennas * tile,
            "features": OWN_FEATURES * tile,
            "corrections": CORRECTIONS * tile,
            "states": cells * padded(2 * spec.hidden_size),
            "sent": ring,
            "doubts": ring,
            "heard": spec.antennas * ring,
            "taps": spec.antennas * most_taps * ring,
        }
    )
    return Sizes(
        delay_bins=size,
        doppler_bins=slots,
        symbols=size * slots,
        rows=rows,
        columns=columns,
        tile=tile,
        is_padded=cells != size * slots,
        wraps_in_slot=in_slot,
        period=size if in_slot else size * slots,
        ring=ring,
        pitch=2 * size if in_slot else size,
        antennas=spec.antennas,
        max_paths=spec.max_paths,
        max_taps=spec.max_taps or 0,
        most_taps=most_taps,
        bits=qam.bits_per_symbol,
        prior_bits=qam._axis_bits * spec.prior,
        levels=tuple(qam.levels.tolist()),
        labels=tuple(map(tuple, qam.labels.tolist())),
        iterations=spec.iterations,
        cg_steps=spec.cg_steps,
        rounds=spec.rounds,
        is_half=spec.precision == "fp16",
        warps=warps,
        chunk=min(cells, WARP * warps),
        layers=layers,
        tables=tables,
        scratch=scratch,
        scratch_size=scratch.end,
    )
