"""Recipes: everything that decides a training run."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from otfs_runtime import Link, ModelSpec, OtfsError
from otfs_runtime.internal import (
    FADING_PROFILES,
    LINK_GUARDS,
    MAX_PATHS,
    PROFILES,
    check_choice,
    check_count,
    check_grid,
    check_keys,
    check_number,
)

LOSSES = ("cross-entropy", "l2")
# Stored recipes leave these out at their defaults, so that such files keep an older format version.
_SINCE_VERSION_3 = ("data", "held_out_share")
_SINCE_VERSION_2 = (
    "guards",
    "antennas",
    "prior_share",
    "speed_kmh",
    "delay_spread_ns",
    "carrier_hz",
    "subcarrier_spacing",
)

_MOST_BATCH_SYMBOLS = 1 << 23  # the gradients of more would fit on no GPU


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of one training run. docs/training.md describes each key."""

    model: ModelSpec = field(default_factory=ModelSpec)
    init: str | None = None
    seed: int = 0
    steps: int = 4000
    batch: int = 8
    learning_rate: float = 6e-3
    loss: str = "cross-entropy"
    grid: tuple[int, int] = (16, 16)
    other_grids: tuple[tuple[int, int], ...] = ()
    other_grid_share: float = 0.2
    paths: tuple[int, ...] = (1, 2, 3, 4, 4, 4, 4, 5, 6, 8, 8, 8)
    profiles: Mapping[str, float] = field(default_factory=lambda: {"paper": 1.0})
    snr_db: tuple[float, float] = (0.0, 40.0)
    focus_snr_db: tuple[float, float] | None = None
    focus_share: float = 0.75
    hard_share: float = 0.0
    hard_snr_db: tuple[float, float] = (18.0, 32.0)
    masked_share: float = 0.1
    calibration_frames: int = 0
    checkpoint_every: int = 200
    validation_frames: int = 64
    guards: tuple[str, ...] = ("frame-cp",)
    antennas: tuple[int, ...] = (1,)
    prior_share: float = 0.0
    speed_kmh: tuple[float, float] = (0.0, 500.0)
    delay_spread_ns: tuple[float, float] = (30.0, 300.0)
    carrier_hz: float = 4e9
    subcarrier_spacing: float = 30e3
    data: str | None = None
    held_out_share: float = 0.2

    def __post_init__(self) -> None:
        if self.init is not None and not isinstance(self.init, str):
            raise OtfsError(f"init: must be a shipped name or a path, got {self.init!r}")
        if self.data is not None and not isinstance(self.data, str):
            raise OtfsError(f"data: must be a file's name, got {self.data!r}")
        check_number("held_out_share", self.held_out_share, 0.001, 0.9)
        if self.model.rounds == 0 and self.model.family == "amp-gnn":
            raise OtfsError("rounds: amp-gnn with no GNN rounds has nothing to train")
        if self.model.precision != "fp32":
            raise OtfsError("precision: training is in fp32; choose fp16 when you export")
        check_count("seed", self.seed, 0, 2**63 - 1)
        for name in ("steps", "batch", "checkpoint_every", "validation_frames"):
            check_count(name, getattr(self, name), 1, 10**9 if "steps" in name else 10**6)
        check_count("calibration_frames", self.calibration_frames, 0, 10**5)
        check_number("learning_rate", self.learning_rate, 1e-9, 1)
        check_choice("loss", self.loss, LOSSES)
        check_grid(*self._as_tuple("grid", 2))
        if self.batch * self.grid[0] * self.grid[1] > _MOST_BATCH_SYMBOLS:
            raise OtfsError(
                f"batch: {self.batch} frames of {self.grid[0]}x{self.grid[1]} are past the limit "
                f"of {_MOST_BATCH_SYMBOLS} symbols a step; give a smaller --batch"
            )
        others = self.other_grids
        if not isinstance(others, list | tuple) or not all(
            isinstance(each, list | tuple) and len(each) == 2 for each in others
        ):
            raise OtfsError(f"other_grids: must be a list of [M, N] pairs, got {others!r}")
        object.__setattr__(self, "other_grids", tuple(map(tuple, others)))
        for paths in self._as_tuple("paths"):
            check_count("paths", paths, 1, MAX_PATHS)
        for name in ("snr_db", "hard_snr_db", "focus_snr_db")[
            : 2 if self.focus_snr_db is None else 3
        ]:
            low, high = self._as_tuple(name, 2)
            check_number(name, low, -30, 60)
            check_number(f"{name} (its upper end)", high, low, 60)
        for name in (
            "focus_share",
            "hard_share",
            "masked_share",
            "other_grid_share",
            "prior_share",
        ):
            check_number(name, getattr(self, name), 0, 1)
        if not isinstance(self.profiles, Mapping) or not self.profiles:
            raise OtfsError(f"profiles: must be a table of name = weight, got {self.profiles!r}")
        self._check_links()

    def _check_links(self) -> None:
        for name in ("speed_kmh", "delay_spread_ns"):
            low, high = self._as_tuple(name, 2)
            check_number(name, low, 0, 1e12)
            check_number(f"{name} (its upper end)", high, low, 1e12)
        for count in self._as_tuple("antennas"):
            self.model.resized(None, antennas=count)
        for guard in self._as_tuple("guards"):
            check_choice("guards", guard, LINK_GUARDS)
        if self.prior_share:
            self.model._check_takes("a prior")
        for profile, weight in () if self.data else self.profiles.items():
            check_choice("profiles", profile, PROFILES)
            check_number(f"profiles.{profile}", weight, 1e-9, 1e9)
            for grid, guard in product((self.grid, *self.other_grids), self.guards):
                link = dataclasses.replace(self.link(grid, profile, max(self.paths)), guard=guard)
                if link._has_taps:
                    self.model._check_takes(f"the {profile} profile behind {guard}")

    def _as_tuple(self, name: str, length: int | None = None) -> tuple[Any, ...]:
        value = getattr(self, name)
        if not isinstance(value, list | tuple) or not value or len(value) != (length or len(value)):
            raise OtfsError(f"{name}: must be a list of {length or 'some'} values, got {value!r}")
        object.__setattr__(self, name, tuple(value))
        return tuple(value)

    def link(self, grid: tuple[int, int], profile: str, paths: int) -> Link:
        """A link for this recipe on a grid (M, N), at its highest speed and delay spread."""
        delay_bins, doppler_bins = grid
        return Link(
            modulation=self.model.modulation,
            delay_bins=delay_bins,
            doppler_bins=doppler_bins,
            paths=paths,
            max_delay=min(Link.max_delay, (self.model.max_taps or delay_bins) - 1),
            profile=profile,
            speed_kmh=self.speed_kmh[1],
            delay_spread_ns=self.delay_spread_ns[1],
            carrier_hz=self.carrier_hz,
            subcarrier_spacing=self.subcarrier_spacing,
        )

    def to_dict(self) -> dict[str, Any]:
        """Every key by name, with `model` as a dictionary too."""
        return dataclasses.asdict(self)

    def _stored(self) -> dict[str, Any]:
        values = self.to_dict() | {"model": self.model._stored()}
        return {
            key: value
            for key, value in values.items()
            if key not in (*_SINCE_VERSION_2, *_SINCE_VERSION_3) or value != getattr(Recipe, key)
        }

    @property
    def _format_version(self) -> int:
        if self._stored().keys() & _SINCE_VERSION_3:
            return 3
        is_new = self._stored().keys() & _SINCE_VERSION_2 or self.profiles.keys() & FADING_PROFILES
        return max(2 if is_new else 1, self.model._format_version)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Recipe":
        """The inverse of `to_dict`. Only "model" is required, and an unknown key is an error."""
        for key in sorted(values.keys() & vars(ModelSpec()).keys() - {"antennas"}):
            raise OtfsError(f"recipe key: {key} belongs in the [model] table")
        check_keys("recipe key", values, cls)
        return cls(**{**values, "model": ModelSpec.from_dict(values["model"])})
