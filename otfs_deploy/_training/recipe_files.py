"""Making a recipe from a TOML file, a shipped model or a checkpoint."""

import codecs
import dataclasses
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from otfs_bench._channel_file import ChannelFile, read_channels
from otfs_bench._data_link import data_link, refuse_beside_data
from otfs_runtime import OtfsError, Qam
from otfs_runtime.internal import FAMILIES, StrPath, check_choice, read_limited

from .._extras import need_torch
from .._recipe import Recipe
from .._shipped import find

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_FILES = ("init", "data")
_SIMULATION = (
    *("paths", "profiles", "guards", "antennas", "other_grids", "other_grid_share", "hard_share"),
    *("speed_kmh", "delay_spread_ns", "carrier_hz", "subcarrier_spacing"),
)
# A trained model needs fewer and smaller steps than its recipe took to reach it from nothing.
_TUNING = {"steps": 500, "learning_rate": 3e-3, "checkpoint_every": 50, "validation_frames": 128}


def load_recipe(
    source: StrPath | None = None, model: Mapping[str, Any] | None = None, **overrides: Any
) -> Recipe:
    """Read a recipe, and override some of its keys. An override of None is ignored.

    Args:
        source: a TOML file or a shipped name. Without one, the recipe is that of the checkpoint
            named by `init`, or else that of the shipped model for the family and modulation. That
            recipe also supplies what a file leaves out of its [model] table.
        model: overrides for the [model] table.
        overrides: any other keys of `Recipe`.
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
    given |= {key: os.fspath(given[key]) for key in _FILES if isinstance(given.get(key), Path)}
    init = (values | given).get("init")
    if isinstance(init, str) and (source is None or "init" in given):
        need_torch("fine-tuning")
        from .._checkpoint import SavedRun

        base = SavedRun.read(init).recipe.to_dict()
    else:
        family, modulation = spec.get("family", FAMILIES[0]), spec.get("modulation", "16qam")
        check_choice("family", family, FAMILIES)
        base = read_toml(find(f"{family}-{Qam(modulation).modulation}", ".toml"))
    origin = stated.get("family", base["model"]["family"])
    if spec.get("family", origin) != origin:
        raise OtfsError(f"family: is {spec['family']}, but the recipe or init is for {origin}")
    if "snr_db" in given:  # the user's range replaces the recipe's emphasis too
        given = {"focus_snr_db": None, "hard_snr_db": given["snr_db"]} | given
    inherited = base if source is None else {}
    if init and (values | given).get("data") and not inherited.get("data"):
        inherited = inherited | _TUNING
    if simulated := [key for key in _SIMULATION if key in given]:
        inherited = inherited | {"data": None}
    recipe = Recipe.from_dict(inherited | values | given | {"model": base["model"] | spec})
    if recipe.data is None:
        if "held_out_share" in given:
            raise OtfsError("held_out_share: applies to the channels of --data")
        return recipe
    refuse_beside_data(simulated)
    grid = recipe.grid if "grid" in (values | given if "data" in values else given) else None
    usual = (recipe.model.delay_bins, recipe.model.doppler_bins)
    return _fitted(recipe, read_channels(recipe.data, grid, usual), spec.get("max_taps"))


def _fitted(recipe: Recipe, file: ChannelFile, max_taps: int | None) -> Recipe:
    """The recipe on a file's grid, with a model whose graph takes the file's channels."""
    link = data_link(file, recipe.model.modulation)
    spec = recipe.model.resized(file.grid, max(recipe.model.max_paths, link.paths), file.antennas)
    if link._has_taps or max_taps:
        max_taps = max(max_taps or 0, link._tap_count)
    spec = dataclasses.replace(spec, max_taps=max_taps, wrap=link._guard.wrap)
    return dataclasses.replace(recipe, model=spec, grid=file.grid)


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
