"""Commands about signals: detect, receive and simulate."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import click
import numpy as np

from otfs_runtime import (
    Conventions,
    FrameFormat,
    Link,
    OtfsError,
    ReceivedFrame,
    Receiver,
    detect_file,
    open_recording,
)
from otfs_runtime._arrays import Array
from otfs_runtime._files import check_output
from otfs_runtime._io.conventions import CHOICES
from otfs_runtime._io.recordings import RAW_TYPES
from otfs_runtime._io.results import save_frames
from otfs_runtime._io.writing import is_recording_name, write_frames, write_simulated_recording
from otfs_runtime._link import PROFILES
from otfs_runtime._radio.receiver import load_for
from otfs_runtime._refine import DEFAULT_PASSES

from . import options

_POOR_FIT_STATUS = 3


def _names(_ctx: Any, _param: Any, pairs: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in pair for pair in pairs):
        raise click.BadParameter("give ROLE=NAME, such as y=rxGrid")
    return dict(pair.split("=", 1) for pair in pairs)


def _convention(name: str, text: str, default: str | None = None) -> options.Decorator:
    kind = click.Choice(CHOICES[name.replace("-", "_")], case_sensitive=False)
    return click.option(f"--{name}", type=kind, default=default, help=text)


_detection = options.together(
    click.option(
        "--model", help="A shipped name or a model file.  [default: vamp-gnn for the modulation]"
    ),
    options.backend,
    options.threads,
    click.option("--refine", is_flag=True, help="Refine the channel from the decisions."),
    click.option(
        "--var",
        "names",
        multiple=True,
        callback=_names,
        metavar="ROLE=NAME",
        help="Which variable plays a role.",
    ),
)
_frame_format = options.together(
    click.option("--modulation", type=options.MODULATION, help="[default: 16qam]"),
    click.option(
        "--grid", type=options.Grid(), help="Delay bins by Doppler bins.  [default: 64x16]"
    ),
    click.option("--max-delay", type=int, help="The longest delay, in samples.  [default: 8]"),
    click.option("--cyclic-prefix", type=int, help="In samples.  [default: --max-delay]"),
    click.option(
        "--pilot-db", type=float, help="Pilot energy over a data symbol's.  [default: 25]"
    ),
    click.option("--sample-rate", type=float, help="In Hz.  [default: 1.92e6]"),
    click.option("--raw", type=click.Choice(list(RAW_TYPES)), help="The type of raw samples."),
)


@click.command()
@click.argument("file")
@click.option("--output", "-o", help="OUT.npz or OUT.mat, for bits, llr and symbols.")
@_detection
@_convention("modulation", "[default: from the file, or 16qam]")
@click.option("--grid", type=options.Grid(), help="Delay bins by Doppler bins.")
@_convention("layout", "The axes of y: Doppler N, delay M, batch B.")
@_convention("path-layout", "The axes of the path arrays.")
@click.option(
    "--scale", type=float, help="y's amplitude against unit-energy symbols through the gains."
)
@_convention("transform", "The modem behind time samples and the noise variance.", "unitary")
@click.option("--noise-var", type=float, help="In place of the file's.")
@click.option("--snr-db", type=float, help="Es/N0, in place of the file's noise.")
@_convention("doppler-unit", "[default: by the variable's name]")
@click.option("--subcarrier-spacing", type=float, help="In Hz, for Dopplers in Hz.")
@_convention("doppler-sign", "The sign in the Doppler phase.", "plus")
@_convention("doppler-phase", "Taken at n − l (sent) or at n (received).  [default: by the fit]")
@click.option(
    "--first-delay", type=click.IntRange(0, 1), default=0, help="1 if delays are MATLAB indices."
)
@_convention(
    "labels", "TS 38.211's bit labels, or qammod's.  [default: by the file's bits, or 3gpp]"
)
@_convention("llr-sign", "ln P(0)/P(1) as in MATLAB, or the opposite.", "matlab")
def detect(
    file: str,
    output: str | None,
    model: str | None,
    backend: str,
    threads: int,
    refine: bool,
    **conventions: Any,
) -> None:
    """Detect frames with a known channel, from an .npz or MATLAB FILE.

    The exit status is 3 if the result does not fit the file, and should not be trusted.
    """
    if output:
        check_output(output, (".npz", ".mat"), file)
    result = detect_file(
        file,
        Conventions(**conventions),
        model=model,
        backend=backend,
        threads=threads,
        passes=DEFAULT_PASSES * refine,
    )
    for note in result.notes:
        click.echo(f"Note: {note}", err=True)
    bits, symbols = result.detection.bits.size, result.detection.symbols.size
    click.echo(
        f"{len(result.residual_db)} frames of {result.modulation} on {result.backend}; "
        f"residual {np.median(result.residual_db):+.1f} dB over the noise"
    )
    if result.bit_errors is not None:
        click.echo(
            f"BER {result.bit_errors / bits:.3e}: {result.bit_errors} bit errors in {bits}, "
            f"{result.symbol_errors} wrong symbols in {symbols}"
        )
    if output:
        result.save(output)
        click.echo(f"wrote {output}")
    if result.problem:
        click.echo(f"Warning: {result.problem}", err=True)
        raise SystemExit(_POOR_FIT_STATUS)


@click.command()
@click.argument("file")
@click.option("--output", "-o", help="OUT.npz, for each frame's bits, LLRs and estimates.")
@_detection
@_frame_format
@_convention("llr-sign", "ln P(0)/P(1) as in MATLAB, or the opposite.", "matlab")
@click.option("--verbose", "-v", is_flag=True, help="Print a line for each frame.")
def receive(
    file: str,
    output: str | None,
    model: str | None,
    backend: str,
    threads: int,
    refine: bool,
    names: dict[str, str],
    raw: str | None,
    grid: tuple[int, int] | None,
    llr_sign: str,
    verbose: bool,
    **fields: Any,
) -> None:
    """Find and detect the frames in a recording: SigMF, raw, .npz, .mat, or - for standard input.

    Flags override the frame format stored with the recording. The exit status is 3 if most frames
    are damaged, which points to a wrong format.
    """
    if output:
        check_output(output, (".npz",), file)
    recording = open_recording(file, raw=raw, names=names)
    layout = dataclasses.replace(
        recording.frame_format, **options.given(**fields), **options.grid_fields(grid)
    )
    receiver = Receiver(
        layout, load_for(layout, model, backend, threads), refine=DEFAULT_PASSES * refine
    )
    frames = receiver.receive(_until_interrupted(recording) if file == "-" else recording)
    if llr_sign == "sionna":
        frames = (dataclasses.replace(frame, llr=-frame.llr) for frame in frames)
    frames = _at_least_one(frames, layout)
    count, damaged, snr_sum = 0, 0, 0.0
    for frame in save_frames(frames, receiver, output) if output else frames:
        count, damaged, snr_sum = count + 1, damaged + frame.damaged, snr_sum + frame.snr_db
        if verbose:
            click.echo(
                f"sample {frame.start}: SNR {frame.snr_db:.1f} dB, offset "
                f"{frame.carrier_offset:+.0f} Hz, "
                f"{len(frame.channel.gains)} paths, residual {frame.residual_db:+.1f} "
                f"dB{', damaged' * frame.damaged}"
            )
    click.echo(
        f"{count} frames, {damaged} damaged, mean SNR {snr_sum / count:.1f} dB, on "
        f"{receiver.detector.backend}"
    )
    if output:
        click.echo(f"wrote {output}")
    if 2 * damaged > count:
        click.echo(
            "Warning: most frames fit poorly. Likely cause: another --modulation, --grid, "
            "--max-delay "
            "or --pilot-db, or a delay spread beyond --max-delay",
            err=True,
        )
        raise SystemExit(_POOR_FIT_STATUS)


def _until_interrupted(chunks: Iterable[Array]) -> Iterator[Array]:
    """Ctrl-C while waiting on a live stream ends it, and keeps what was received."""
    with contextlib.suppress(KeyboardInterrupt):
        yield from chunks


def _at_least_one(frames: Iterator[ReceivedFrame], layout: FrameFormat) -> Iterator[ReceivedFrame]:
    first = next(frames, None)
    if first is None:
        raise OtfsError(
            f"no frame found on a {layout.delay_bins}x{layout.doppler_bins} grid with --max-delay "
            f"{layout.max_delay}; check these, --raw, and that I and Q are not swapped"
        )
    yield first
    yield from frames


@click.command()
@click.argument("file", required=False)
@click.option("--output", "-o", help="The same as FILE.")
@click.option(
    "--recording", is_flag=True, help="Write IQ samples for `receive`, not grids for `detect`."
)
@click.option("--frames", type=options.COUNT, default=10)
@click.option("--paths", type=int, default=4)
@click.option("--snr-db", type=float, default=20.0, help="Es/N0.")
@click.option(
    "--profile", type=click.Choice(PROFILES), default="paper", help="How paths are drawn."
)
@click.option("--csi-error-db", type=float, help="Grids: the error in the stored gains.")
@_frame_format
@click.option("--carrier-offset", type=float, default=0.0, help="Recordings: in Hz.")
@click.option(
    "--max-gap", type=int, default=200, help="Recordings: the most samples between frames."
)
@click.option("--truth", help="Recordings: an .npz or .mat file for the bits that were sent.")
@options.seed
def simulate(
    file: str | None,
    output: str | None,
    recording: bool,
    frames: int,
    grid: tuple[int, int] | None,
    seed: int,
    **keys: Any,
) -> None:
    """Write simulated frames to FILE.

    .npz and .mat hold grids with their channel, or samples with --recording. .sigmf-meta, .cf32,
    .ci16 and - (standard output) are always recordings.
    """
    target = file or output
    if not target or (file and output):
        raise click.UsageError("give one FILE to write")
    shared = options.given(
        **{key: keys.pop(key) for key in ("modulation", "max_delay")}
    ) | options.grid_fields(grid)
    link = Link(
        **shared, **{key: keys.pop(key) for key in ("paths", "snr_db", "profile", "csi_error_db")}
    )
    if recording or keys["raw"] or is_recording_name(target):
        fields = options.given(
            **{key: keys.pop(key) for key in ("cyclic_prefix", "pilot_db", "sample_rate")}
        )
        write_simulated_recording(
            target, FrameFormat(**shared, **fields), link, frames, seed=seed, **keys
        )
    else:
        source = click.get_current_context().get_parameter_source
        for key in keys:
            if source(key) is not click.core.ParameterSource.DEFAULT:
                raise click.UsageError(f"--{key.replace('_', '-')} applies to a --recording")
        check_output(target, (".npz", ".mat"))
        write_frames(target, link, frames, seed)
    click.echo(f"wrote {frames} frames to {target}", err=target == "-")


COMMANDS = (detect, receive, simulate)
