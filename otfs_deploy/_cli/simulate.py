"""The simulate command."""

import dataclasses
from typing import Any

import click

from otfs_runtime import (
    FrameFormat,
    Link,
)
from otfs_runtime.internal import (
    PROFILES,
    Impairments,
    check_output,
    check_used,
    is_recording_name,
    write_frames,
    write_simulated_recording,
)

from . import options
from .signal_options import check_rolloff, format_fields, format_options

_LINK_KEYS = (
    "paths",
    "snr_db",
    "profile",
    "csi_error_db",
    "guard",
    "antennas",
    "speed_kmh",
    "carrier_hz",
    "subcarrier_spacing",
    "delay_spread_ns",
)
_SHARED_KEYS = ("modulation", "max_delay", "delay_bins", "doppler_bins")


def _complex(_ctx: Any, _param: Any, text: str | None) -> complex | None:
    try:
        return None if text is None else complex(text.replace(" ", "").replace("i", "j"))
    except ValueError:
        raise click.BadParameter("give a complex number, such as 0.1-0.05j") from None


def _pair_option(flag: str, metavar: str, meaning: str, example: str) -> options.Decorator:
    def check(_ctx: Any, _param: Any, values: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if values is not None and len(values) != 2:
            raise click.BadParameter(f"give {meaning}, such as {example}")
        return values

    kind, text = options.Values(click.FLOAT), f"Recordings: {meaning}."
    return click.option(flag, type=kind, callback=check, metavar=metavar, help=text)


@click.command()
@click.argument("file", required=False)
@click.option("--output", "-o", help="The same as FILE.")
@click.option(
    "--recording", is_flag=True, help="Write IQ samples for `receive`, not grids for `detect`."
)
@click.option("--frames", type=options.COUNT, default=10)
@click.option("--paths", type=int, help="[default: 4]")
@click.option("--snr-db", type=float, default=20.0, help="Es/N0.")
@click.option(
    "--profile", type=click.Choice(PROFILES), default="paper", help="How paths are drawn."
)
@click.option("--csi-error-db", type=float, help="Grids: the error in the stored gains.")
@options.radio()
@format_options
@click.option("--carrier-offset", type=float, default=0.0, help="Recordings: in Hz.")
@click.option("--clock-ppm", type=float, help="Recordings: how fast the recorder's clock runs.")
@click.option(
    "--dc-offset",
    callback=_complex,
    metavar="I+Qj",
    help="Recordings: against a signal power of 1.",
)
@_pair_option("--iq-imbalance", "DB,DEGREES", "the gain in dB and the phase in degrees", "0.5,3")
@_pair_option("--tone", "DB,HZ", "a tone's level and frequency", "-10,137e3")
@_pair_option("--neighbour", "DB,HZ", "another signal's level and frequency", "30,2.5e6")
@_pair_option("--impulses", "DB,RATE", "the impulses' level and number a second", "25,300")
@click.option("--sender-image-db", type=float, help="Recordings: the sender's mirror image.")
@click.option("--leakage-db", type=float, help="Recordings: the sender's carrier.")
@click.option("--saturation-db", type=float, help="Recordings: where its amplifier saturates.")
@click.option("--gain-step-db", type=float, help="Recordings: gain steps at random times.")
@click.option(
    "--max-gap", type=int, default=200, help="Recordings: the most samples between frames."
)
@click.option("--truth", help="Recordings: an .npz or .mat file for the bits that were sent.")
@options.seed
@options.quiet
def simulate(
    file: str | None,
    output: str | None,
    recording: bool,
    frames: int,
    seed: int,
    quiet: bool,
    **keys: Any,
) -> None:
    """Write simulated frames to FILE.

    .npz and .mat hold grids with their channel, or samples with --recording. .sigmf-meta, .cf32,
    .ci16, .ci8, .cu8, .wav, .npy and - (standard output) are always recordings.
    """
    target = file or output
    if not target or (file and output):
        raise click.UsageError("give one FILE to write")
    is_recording = recording or keys["raw"] or is_recording_name(target)
    if not is_recording:
        source = click.get_current_context().get_parameter_source
        for key in sorted(keys.keys() - {"grid", *_SHARED_KEYS, *_LINK_KEYS}):
            if source(key) is not click.core.ParameterSource.DEFAULT:
                raise click.UsageError(f"--{key.replace('_', '-')} applies to a --recording")
    drawn = options.given(**{key: keys.pop(key) for key in _LINK_KEYS})
    check_used(drawn, [drawn["profile"]])
    fields = format_fields(keys)
    link = Link(**{key: fields[key] for key in _SHARED_KEYS if key in fields}, **drawn)
    if is_recording:
        if "subcarrier_spacing" in drawn:
            raise click.UsageError("a recording's --sample-rate sets its --subcarrier-spacing")
        frame_format = FrameFormat(**fields, guard=link.guard)
        check_rolloff(fields, frame_format)
        faults = _impairments(keys)
        write_simulated_recording(
            target,
            frame_format,
            link,
            frames,
            seed=seed,
            impairments=faults,
            progress=not quiet,
            **keys,
        )
    else:
        check_output(target, (".npz", ".mat"))
        write_frames(target, link, frames, seed)
    click.echo(f"wrote {frames} frames to {target}", err=target == "-")


def _impairments(keys: dict[str, Any]) -> Impairments:
    """Take their options out of `keys`."""
    gain_db, phase_deg = keys.pop("iq_imbalance") or (0.0, 0.0)
    names = [each.name for each in dataclasses.fields(Impairments) if each.name in keys]
    given = options.given(**{name: keys.pop(name) for name in names})
    return Impairments(**given, iq_gain_db=gain_db, iq_phase_deg=phase_deg)
