"""The transmit command."""

from typing import Any

import click

from otfs_runtime import FrameFormat
from otfs_runtime.internal import SENDING_FIELDS, transmit_file

from . import options
from .signal_options import check_rolloff, format_fields, format_options, guard


@click.command()
@click.argument("file")
@click.option(
    "--output",
    "-o",
    required=True,
    help="The recording: .sigmf-meta, .cf32, .ci16, .ci8, .cu8, .wav, .npy, .npz, .mat or -.",
)
@click.option(
    "--repair",
    type=options.Ratio(),
    default=0.0,
    help="Add so many repair frames, such as 20%, to make up for any lost ones.",
)
@click.option(
    "--level-db",
    type=float,
    help="Floats: the data's mean power over full scale.  [default: as high as its peaks allow]",
)
@format_options
@guard
@options.quiet
def transmit(file: str, output: str, quiet: bool, **keys: Any) -> None:
    """Turn FILE, or - for standard input, into IQ samples for a radio to send.

    Each frame carries a piece of the file, its place and a CRC. By default the frames are shaped
    and coded. `receive --payload` puts the file together again.
    """
    fields = format_fields(keys)
    frame_format = FrameFormat(**SENDING_FIELDS | fields)
    check_rolloff(fields, frame_format)
    size, frames = transmit_file(file, output, frame_format, progress=not quiet, **keys)
    seconds = frames * frame_format.samples_per_frame / frame_format.sample_rate
    click.echo(
        f"wrote {size} bytes in {frames} frames ({seconds:.3g} s on the air) to {output}",
        err=output == "-",
    )
