"""Recipes: everything that decides a training run, and their TOML files."""

import codecs
import dataclasses
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from otfs_runtime import Link, ModelSpec, OtfsError, Qam
from otfs_runtime._errors import check_choice, check_count, check_number
from otfs_runtime._files import StrPath, read_limited
from otfs_runtime._link import PROFILES
from otfs_runtime._spec import FAMILIES, MAX_PATHS, check_grid, check_keys

from .._extras import need_torch
from .._shipped import find

LOSSES = ("cross-entropy", "l2")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """One training run. docs/training.md describes each key."""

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

    def __post_init__(self) -> None:
        if self.init is not None and not isinstance(self.init, str):
            raise OtfsError(f"init: must be a shipped name or a path, got {self.init!r}")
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
        for name in ("focus_share", "hard_share", "masked_share", "other_grid_share"):
            check_number(name, getattr(self, name), 0, 1)
        if not isinstance(self.profiles, Mapping) or not self.profiles:
            raise OtfsError(f"profiles: must be a table of name = weight, got {self.profiles!r}")
        for profile, weight in self.profiles.items():
            check_choice("profiles", profile, PROFILES)
            check_number(f"profiles.{profile}", weight, 1e-9, 1e9)
            for grid in (self.grid, *self.other_grids):
                self.link(grid, profile, max(self.paths))

    def _as_tuple(self, name: str, length: int | None = None) -> tuple[Any, ...]:
        value = getattr(self, name)
        if not isinstance(value, list | tuple) or not value or len(value) != (length or len(value)):
            raise OtfsError(f"{name}: must be a list of {length or 'some'} numbers, got {value!r}")
        object.__setattr__(self, name, tuple(value))
        return tuple(value)

    def link(self, grid: tuple[int, int], profile: str, paths: int) -> Link:
        delay_bins, doppler_bins = grid
        return Link(
            modulation=self.model.modulation,
            delay_bins=delay_bins,
            doppler_bins=doppler_bins,
            paths=paths,
            profile=profile,
        )

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Recipe":
        for key in sorted(values.keys() & vars(ModelSpec()).keys()):
            raise OtfsError(f"recipe key: {key} belongs in the [model] table")
        check_keys("recipe key", values, cls)
        return cls(**{**values, "model": ModelSpec.from_dict(values["model"])})


def load_recipe(
    source: StrPath | None = None, model: Mapping[str, Any] | None = None, **overrides: Any
) -> Recipe:
    """A TOML file's or a shipped model's recipe, with keys overridden; None overrides nothing.

    Without a source, the recipe is that of the checkpoint named by `init`, or else that of the
    shipped model of the family and modulation in `model`. So is all that a file leaves out of its
    [model] table.
    """
    values = (
        {}
        if source is None
        else read_toml(source if Path(source).suffix else find(source, ".toml"))
    )
    given = {key: value for key, value in overrides.items() if value is not None}
    stated = values.get("model", {})
    if not isinstance(stated, Mapping):
        raise OtfsError(f"model: must be a [model] table, got {stated!r}")
    spec = {**stated, **{key: value for key, value in (model or {}).items() if value is not None}}
    init = (values | given).get("init")
    if isinstance(init, str) and (source is None or "init" in given):
        need_torch("fine-tuning")
        from .._checkpoint import Checkpoint

        base = Checkpoint.load(init).recipe.to_dict()
    else:
        family, modulation = spec.get("family", FAMILIES[0]), spec.get("modulation", "16qam")
        check_choice("family", family, FAMILIES)
        base = read_toml(find(f"{family}-{Qam(modulation).modulation}", ".toml"))
    origin = stated.get("family", base["model"]["family"])
    if spec.get("family", origin) != origin:
        raise OtfsError(f"family: is {spec['family']}, but the recipe or init is for {origin}")
    if "snr_db" in given:  # the user's range replaces the recipe's emphasis too
        given = {"focus_snr_db": None, "hard_snr_db": given["snr_db"]} | given
    return Recipe.from_dict(
        (base if source is None else values) | given | {"model": base["model"] | spec}
    )


def read_toml(path: StrPath) -> dict[str, Any]:
    """Read a recipe file in UTF-8 or, where a byte-order mark says so, UTF-16."""
    data = read_limited(path, "recipe", 1 << 20)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
        values = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        raise OtfsError(f"recipe: {path} is not UTF-8 text ({error}); save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise OtfsError(f"recipe: {path} is not valid TOML: {error}") from error
    if not values:
        raise OtfsError(f"recipe: {path} is empty")
    return values
