"""The train command."""

from typing import Any

import click

import otfs_deploy
from otfs_runtime.internal import FAMILIES, LINK_GUARDS, PROFILES

from .._recipe import LOSSES
from . import options
from .reporting import reporting


@click.command()
@click.argument("recipe", required=False)
@click.option("--output", "-o", required=True, help="The checkpoint, FILE.safetensors.")
@click.option("--family", type=click.Choice(FAMILIES), help="The architecture.")
@click.option("--modulation", type=options.MODULATION, help="The constellation.")
@click.option("--init", help="Fine-tune this shipped model or checkpoint.")
@options.data
@click.option("--held-out-share", type=float, help="Of the file's channels.  [default: 0.2]")
@click.option("--steps", type=int, help="Optimiser steps. Raise it to go on with a finished run.")
@click.option("--batch", type=int, help="Frames per step.")
@click.option("--learning-rate", type=float, help="Adam's peak rate.")
@click.option("--loss", type=click.Choice(LOSSES), help="The paper's loss is l2.")
@click.option("--snr-db", type=options.Span(), help="The range of received SNRs.")
@click.option("--paths", type=options.Values(click.INT), help="Path counts to draw from.")
@click.option(
    "--profile",
    "profiles",
    type=options.Values(click.Choice(PROFILES)),
    help="Channels to draw from, in equal shares.",
)
@click.option(
    "--guard", "guards", type=options.Values(click.Choice(LINK_GUARDS)), help="Guards to draw from."
)
@click.option("--antennas", type=options.Values(click.INT), help="Antenna counts to draw from.")
@click.option("--speed-kmh", type=options.Span(), help="The range of speeds on 3GPP profiles.")
@click.option("--carrier-hz", type=float, help="The carrier of 3GPP profiles.")
@click.option("--subcarrier-spacing", type=float, help="In Hz, for 3GPP profiles.")
@click.option("--delay-spread-ns", type=options.Span(), help="The range for TDL profiles.")
@click.option("--prior-share", type=float, help="The share of steps with a decoder's priors.")
@click.option("--grid", type=options.Grid(), help="The grid to train on; the weights serve any.")
@click.option("--iterations", type=int, help="The detector's outer iterations.")
@options.idi_taps
@click.option("--checkpoint-every", type=int, help="Steps between checkpoints.")
@click.option("--validation-frames", type=int, help="Frames behind each BER that is shown.")
@click.option("--seed", type=int, help="Seeds the weights and the frames.")
@click.option("--device", default="cpu", help="cpu, cuda or cuda:INDEX.")
@click.option("--threads", type=options.THREADS, default=1, help="CPU threads.")
@options.quiet
@reporting()
def train(
    recipe: str | None, output: str, device: str, threads: int, quiet: bool, **keys: Any
) -> Any:
    """Train a detector on fresh frames. Repeat a killed command to resume it.

    RECIPE is a TOML file or a shipped model's name; flags override its keys. Without one, the
    recipe is that of --init, or of the shipped model for --family and --modulation.
    """
    model = {key: keys.pop(key) for key in ("family", "modulation", "iterations", "idi_taps")}
    keys["profiles"] = keys["profiles"] and dict.fromkeys(keys["profiles"], 1.0)
    loaded = otfs_deploy.load_recipe(recipe, model, **keys)
    ber = otfs_deploy.train(loaded, output, device=device, threads=threads, progress=not quiet)
    click.echo(f"wrote {output}; validation BER {ber:.2e}\n")
    return otfs_deploy.training_report(output)
