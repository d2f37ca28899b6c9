"""What a model is: its architecture, the grid it was exported for, and the limits on both."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import OtfsError, check_choice, check_count, check_keys
from .._signal import (
    MAX_ANTENNAS,
    MAX_DOPPLER_BINS,
    MAX_PATHS,
    MAX_TAP_VALUES,
    WRAPS,
    Qam,
    as_grid,
    check_grid,
)

FAMILIES = ("vamp-gnn", "amp-gnn")
CUSTOM = "custom"  # in place of a family: a network of which only the graph is known
VAMP_MODULATIONS = {"bpsk": "BPSK", "256qam": "256-QAM"}  # which amp-gnn does not take
IDI_MODES = ("learned", "ignored", "exact")
PRECISIONS = ("fp32", "fp16")

MAX_ITERATIONS = 64
MAX_WIDTH = 128

# Stored specs leave these out at their defaults, so that such files remain of format version 1.
_SINCE_VERSION_2 = {"antennas": 1, "max_taps": None, "wrap": "frame", "prior": False}
FRAME_FIELDS = ("modulation", "delay_bins", "doppler_bins", "max_paths", *_SINCE_VERSION_2)


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """A detector's architecture and the frames that it takes. The defaults are the paper's.

    Attributes:
        family: "vamp-gnn" or "amp-gnn". A network of your own, and a graph that another tool wrote
            or changed, are "custom". The fields from `iterations` to `amp` do not apply to those.
        modulation: "bpsk", "qpsk", "16qam", "64qam" or "256qam".
        delay_bins, doppler_bins: the grid, M and N. The weights do not depend on it.
        max_paths: the most paths that a channel may have. The weights do not depend on it.
        iterations: outer iterations, T.
        rounds: GRU updates in each iteration, L. `amp-gnn` gathers new messages for each, and
            `vamp-gnn` repeats one input. Zero switches the GNN off.
        node_size: length of a node's feature vector, N_u.
        hidden_size: length of the GRU state, N_h.
        mlp_sizes: hidden widths of the message and readout MLPs.
        cg_steps: conjugate-gradient steps in each iteration (`vamp-gnn`).
        idi_taps: Doppler taps kept on each side of a path, N_o, or None for all (`amp-gnn`).
        idi: how the GNN treats inter-Doppler interference (`amp-gnn`): "learned" is AMP-GNN,
            "ignored" the paper's v1 and "exact" its v2.
        amp: false replaces the AMP module by a plain matched filter of the residual, which leaves
            the GNN-only baseline (`amp-gnn`).
        precision: of the GNN's layers in the exported graph. The rest is always fp32.
        antennas: receive antennas (`vamp-gnn`). The weights do not depend on it.
        max_taps, wrap: the graph takes this many taps with this wrap, in place of paths.
        prior: the graph takes prior LLRs. `native` takes taps and priors whatever the graph does.
    """

    family: str = "amp-gnn"
    modulation: str = "16qam"
    delay_bins: int = 64
    doppler_bins: int = 16
    max_paths: int = 8
    iterations: int = 15
    rounds: int = 2
    node_size: int = 8
    hidden_size: int = 12
    mlp_sizes: tuple[int, ...] = (16, 12)
    cg_steps: int = 0
    idi_taps: int | None = None
    idi: str = "learned"
    amp: bool = True
    precision: str = "fp32"
    antennas: int = 1
    max_taps: int | None = None
    wrap: str = "frame"
    prior: bool = False

    def __post_init__(self) -> None:
        check_choice("family", self.family, (*FAMILIES, CUSTOM))
        Qam(self.modulation)
        check_grid(self.delay_bins, self.doppler_bins)
        check_count("max_paths", self.max_paths, 1, MAX_PATHS)
        check_count("iterations", self.iterations, 1, MAX_ITERATIONS)
        check_count("rounds", self.rounds, 0, 8)
        check_count("node_size", self.node_size, 2, MAX_WIDTH)
        check_count("hidden_size", self.hidden_size, 1, MAX_WIDTH)
        if not isinstance(self.mlp_sizes, list | tuple) or not 1 <= len(self.mlp_sizes) <= 4:
            raise OtfsError(f"mlp_sizes: must list one to four widths, got {self.mlp_sizes!r}")
        object.__setattr__(self, "mlp_sizes", tuple(self.mlp_sizes))
        for width in self.mlp_sizes:
            check_count("mlp_sizes", width, 1, MAX_WIDTH)
        check_choice("idi", self.idi, IDI_MODES)
        if not isinstance(self.amp, bool):
            raise OtfsError(f"amp: must be true or false, got {self.amp!r}")
        check_choice("precision", self.precision, PRECISIONS + ("int8",) * self._is_custom)
        if self.idi_taps is not None:
            check_count("idi_taps", self.idi_taps, 0, MAX_DOPPLER_BINS)
        if self.family == "vamp-gnn":
            check_count("cg_steps", self.cg_steps, 1, 64)
            if self.idi_taps is not None or self.idi != "learned" or not self.amp:
                raise OtfsError("idi_taps, idi and amp: apply to amp-gnn only")
        elif self.cg_steps != 0:
            raise OtfsError("cg_steps: applies to vamp-gnn only")
        self._check_inputs()

    def _check_inputs(self) -> None:
        check_count("antennas", self.antennas, 1, MAX_ANTENNAS)
        check_choice("wrap", self.wrap, WRAPS)
        if not isinstance(self.prior, bool):
            raise OtfsError(f"prior: must be true or false, got {self.prior!r}")
        if self.max_taps is not None:
            check_count("max_taps (at most M)", self.max_taps, 1, self.delay_bins)
        elif self.wrap != "frame":
            raise OtfsError("wrap: paths wrap around the frame; give max_taps for a graph of taps")
        if self.antennas > 1:
            self._check_takes("several antennas")
        if self.modulation in VAMP_MODULATIONS:
            self._check_takes(VAMP_MODULATIONS[self.modulation])
        if self.prior:
            self._check_takes("a prior")
        if self.max_taps is not None:
            self._check_taps(self.max_taps)

    @property
    def _is_custom(self) -> bool:
        return self.family == CUSTOM

    def _as_custom(self) -> "ModelSpec":
        """The same frames, for a network of no family."""
        return ModelSpec(family=CUSTOM, **{name: getattr(self, name) for name in FRAME_FIELDS})

    @property
    def _takes_taps(self) -> bool:
        """Whether the family takes taps, and all else that the paper's detector does not."""
        return self.family != "amp-gnn"

    def _check_takes(self, feature: str) -> None:
        if not self._takes_taps:
            raise OtfsError(
                f"amp-gnn: is the paper's detector, and does not take {feature}; use vamp-gnn"
            )

    def _check_taps(self, count: int) -> None:
        self._check_takes("a TapChannel")
        if self.antennas * count * self.delay_bins * self.doppler_bins > MAX_TAP_VALUES:
            raise OtfsError(
                f"taps: {count} on {self.antennas} antennas and a {self.delay_bins}x"
                f"{self.doppler_bins} grid are past the limit of {MAX_TAP_VALUES} values per frame"
            )

    @property
    def bits_per_symbol(self) -> int:
        """The length of the last axis of `Detection.bits`."""
        return Qam(self.modulation).bits_per_symbol

    def resized(
        self,
        grid: tuple[int, int] | None,
        max_paths: int | None = None,
        antennas: int | None = None,
    ) -> "ModelSpec":
        """This spec for another grid (M, N), path limit or number of antennas. None keeps the
        present one."""
        size, slots = (self.delay_bins, self.doppler_bins) if grid is None else as_grid(grid)
        return dataclasses.replace(
            self,
            delay_bins=size,
            doppler_bins=slots,
            max_paths=self.max_paths if max_paths is None else max_paths,
            antennas=self.antennas if antennas is None else antennas,
            max_taps=self.max_taps and min(self.max_taps, size),
        )

    @property
    def _format_version(self) -> int:
        """The oldest version of the stored formats that can hold this spec."""
        if self.modulation == "256qam":
            return 3
        is_new = self.modulation == "bpsk" or self._stored().keys() & _SINCE_VERSION_2.keys()
        return 2 if is_new else 1

    def _stored(self) -> dict[str, Any]:
        defaults = _SINCE_VERSION_2.items()
        return dict(item for item in dataclasses.asdict(self).items() if item not in defaults)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "ModelSpec":
        """A spec from its fields by name. An unknown name is an error."""
        check_keys("model key", values, cls)
        return cls(**values)
