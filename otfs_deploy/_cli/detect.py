"""The detect command."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from otfs_runtime import (
    Conventions,
    detect_file,
)
from otfs_runtime.internal import DEFAULT_PASSES, check_output

from . import options
from .signal_options import POOR_FIT_STATUS, convention, detection, llr_sign_option


@click.command()
@click.argument("file")
@click.option("--output", "-o", help="OUT.npz or OUT.mat, for bits, llr and symbols.")
@click.option("--plot", help="OUT.png, .svg or .pdf: the grid, the channel and the constellation.")
@detection
@options.effort
@convention("modulation", "[default: from the file, or by the proof]")
@click.option("--grid", type=options.Grid(), help="Delay bins by Doppler bins.")
@convention(
    "layout", "The axes of y: Doppler N, delay M, batch B, antennas A; such as MNB.", metavar="AXES"
)
@convention(
    "path-layout",
    "The axes of the path arrays: paths P, with any B, A and streams S.",
    metavar="AXES",
)
@click.option(
    "--guard",
    metavar="KIND[:LENGTH[:TAIL]]",
    help="frame-cp, slot-cp, frame-zp, slot-zp or ideal; such as slot-zp:8:dropped.",
)
@convention("waveform", "For paths or taps. A stored matrix needs none.")
@convention("isfft", "The axes along which the sender's ISFFT has the other sign.")
@convention("subcarriers", "Where the sender's subcarriers lie.")
@convention("pulse", "For delays between samples.")
@convention("delay-unit", "[default: by their size]")
@click.option("--sample-rate", type=float, help="In Hz, for delays in seconds.")
@click.option(
    "--scale", type=float, help="y's amplitude against unit-energy symbols through the gains."
)
@convention("transform", "The modem behind time samples and the noise variance.")
@click.option("--noise-var", type=float, help="In place of the file's.")
@click.option("--snr-db", type=float, help="Es/N0, in place of the file's noise.")
@convention(
    "doppler-unit", "frame is turns per frame with its guards, and sample turns per sample."
)
@click.option("--subcarrier-spacing", type=float, help="In Hz, for Dopplers in Hz.")
@convention("doppler-sign", "The sign in the Doppler phase.")
@convention("doppler-phase", "Taken at n − l (sent) or at n (received).")
@convention("time-origin", "Time is zero at the first data sample, or at the start of the prefix.")
@click.option("--first-delay", type=click.IntRange(0, 1), help="1 if delays are MATLAB indices.")
@convention(
    "labels", "TS 38.211's bit labels, or qammod's.  [default: by the file's bits or scale]"
)
@llr_sign_option
def detect(
    file: str,
    output: str | None,
    plot: str | None,
    effort: str | None,
    model: str | None,
    backend: str,
    threads: int,
    refine: bool,
    **conventions: Any,
) -> None:
    """Detect the frames in an .npz, MATLAB, Octave or HDF5 FILE.

    The file holds their channel as paths, taps or a matrix, or else pilots to estimate it from.
    A reading of the file is taken only if its frames prove it. Otherwise the nearest reading is
    given as flags. The exit status is 3 if a result is written that should not be trusted.
    """
    if output:
        check_output(output, (".npz", ".mat"), file)
    if plot:
        from otfs_bench._frame_plot import plot_frame
        from otfs_bench._plots import check_plot

        check_plot(plot)
        check_output(plot, (".png", ".svg", ".pdf"), file)
    result = detect_file(
        file,
        Conventions(**options.given(**conventions)),
        model=model,
        backend=backend,
        threads=threads,
        passes=DEFAULT_PASSES * refine,
        effort=effort,
    )
    if output:
        result.save(output)
    if plot:
        plot_frame(result, Path(file).name, plot)
    for note in result.notes:
        click.echo(f"Note: {note}", err=True)
    symbols = result.detection.symbols.size if result.mask is None else int(result.mask.sum())
    bits = symbols * result.detection.bits.shape[-1]
    click.echo(
        f"{len(result.residual_db)} frames of {result.modulation} on {result.backend}; "
        f"residual {np.median(result.residual_db):+.1f} dB over the noise"
    )
    if result.bit_errors is not None:
        click.echo(
            f"BER {result.bit_errors / bits:.3e}: {result.bit_errors} bit errors in {bits}, "
            f"{result.symbol_errors} wrong symbols in {symbols}"
        )
    for path in filter(None, (output, plot)):
        click.echo(f"wrote {path}")
    if result.problem:
        click.echo(f"Warning: {result.problem}", err=True)
        raise SystemExit(POOR_FIT_STATUS)
