"""The receive command."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from otfs_runtime import FrameFormat, OtfsError, ReceivedFrame, Receiver, Recording, open_recording
from otfs_runtime.internal import (
    Array,
    Assembly,
    StopSignals,
    StreamSummary,
    Tuning,
    check_output,
    check_writable,
    describe_rates,
    load_for,
    progress_bar,
    save_frames,
    tune,
)

from . import options
from .closed_pipes import as_broken_pipe
from .delivery import LOST_STATUS, file_id, report_delivery
from .signal_options import (
    POOR_FIT_STATUS,
    check_rolloff,
    detector,
    format_fields,
    format_options,
    guard,
    llr_sign_option,
)

Sink = Callable[[ReceivedFrame], object]


def _seconds(context: click.Context, option: click.Parameter, text: str) -> float | None:
    if text == "off":
        return None
    return float(click.FloatRange(1, 3.6e6)(text, option, context)) / 1000


@click.command()
@click.argument("file")
@click.option("--output", "-o", help="OUT.npz, for each frame's bits, LLRs and estimates.")
@click.option("--payload", metavar="OUT", help="Write the file that `transmit` sent.")
@click.option(
    "--payload-id", callback=file_id, metavar="HEX", help="Which file, if several were sent."
)
@click.option("--plot", help="OUT.png, .svg or .pdf: the channel, constellation and SNR over time.")
@detector
@options.effort
@click.option(
    "--refine/--no-refine",
    default=True,
    help="Refine the channel from the decisions, as far as each frame needs.",
)
@format_options
@guard
@click.option("--swap-iq", is_flag=True, help="Exchange I and Q.")
@click.option(
    "--carrier-offset", type=float, default=0.0, help="In Hz, if it is too large to be found."
)
@click.option(
    "--delay-budget",
    metavar="MS|off",
    default="off",
    callback=_seconds,
    help="Shed effort, and at last frames, to keep within so many milliseconds of the air.",
)
@llr_sign_option
@click.option("--verbose", "-v", is_flag=True, help="Print a line for each frame.")
@options.quiet
def receive(
    file: str,
    output: str | None,
    payload: str | None,
    payload_id: int | None,
    plot: str | None,
    names: dict[str, str],
    raw: str | None,
    llr_sign: str,
    verbose: bool,
    quiet: bool,
    **keys: Any,
) -> None:
    """Find and detect the frames in a recording, or in - for standard input.

    FILE is SigMF, raw samples, stereo WAV, .npy, .npz or .mat. FILE:NAME chooses one of the
    recordings in a SigMF archive. Flags override the frame format stored with the recording.
    With none stored, --payload tries both `transmit`'s format and that of `simulate`.

    The exit status is 3 if the frames are in another format, which is then named, if the model has
    too little room for one, or if most are damaged or mere guesses. It is 4 if --payload lacks
    frames. Ctrl-C, SIGTERM or a bad sample ends the run, and keeps the frames before it.
    """
    if payload_id is not None and payload is None:
        raise click.UsageError("--payload-id applies to a --payload")
    _check_outputs(output, payload, plot)
    recording = open_recording(file, raw=raw, names=names)
    _check_apart(recording, output, payload, payload and f"{payload}.partial", plot)
    summary = StreamSummary()
    sinks: list[Sink] = [summary.add]
    with StopSignals() as stop, contextlib.ExitStack() as stack:
        chunks = _counted(stop.chunks(recording), recording, summary, not (quiet or verbose))
        tuning = _tune(recording, chunks, keys, has_payload=payload is not None)
        receiver = tuning.receiver
        assembly = picture = delivery = None
        if payload is not None:
            assembly = stack.enter_context(Assembly(receiver.format, payload, payload_id))
            sinks.append(assembly.add)
        if plot is not None:
            from otfs_bench._stream_plot import StreamPlot

            picture = StreamPlot(receiver.format, tuning.recording_rate)
            sinks.append(picture.add)
        if verbose:
            sinks.append(lambda frame: click.echo(_describe(frame)))
        with _saving(receiver, output, llr_sign) as save, contextlib.closing(chunks):
            failure = _run(tuning.frames, [save, *sinks])
        if summary.frames:
            delivery = assembly.finish() if assembly else None
            if picture and plot:
                picture.save(Path(file).name, plot)
            failed = f"{delivery.failed} failed their CRC, " if delivery and delivery.failed else ""
            lag = summary.lagging(receiver.worst_lag) if recording.sample_count is None else ""
            click.echo(
                f"{summary.frames} frames, {summary.damaged} damaged, {failed}"
                f"mean SNR {summary.mean_snr_db:.1f} dB, on {receiver.detector.backend}{lag}"
            )
            for path in filter(None, (output, plot)):
                click.echo(f"wrote {path}")
        delivered = delivery is not None and report_delivery(delivery, payload_id is not None)
    if cost := summary.shedding(receiver.dropped):
        click.echo(f"Warning: {cost}", err=True)
    if problem := summary.problem(receiver.doubt):
        rates = "" if summary.frames else _rates(recording, tuning)
        click.echo(f"Warning: {problem}{rates}", err=True)
    if failure:
        raise failure
    if stop.caught:
        click.echo(f"stopped by {stop.caught.name} after {summary.frames} frames", err=True)
        # A signal is how a live stream ends, but it leaves a file partly read.
        if recording.sample_count is not None or not summary.frames:
            raise SystemExit(128 + stop.caught)
    if problem and not delivered:
        raise SystemExit(POOR_FIT_STATUS)
    if not summary.frames:
        frame_format = receiver.format
        raise OtfsError(
            f"no frame found on a {frame_format.delay_bins}x{frame_format.doppler_bins} grid with "
            f"--max-delay {frame_format.max_delay}; check these, --raw, --recording-rate and "
            "--carrier-offset" + _rates(recording, tuning)
        )
    if delivery and not delivered:
        raise SystemExit(LOST_STATUS)


def _check_outputs(output: str | None, payload: str | None, plot: str | None) -> None:
    if output:
        check_output(output, (".npz",))
    if payload == "-":
        raise click.UsageError("--payload needs a file, since frames may come in any order")
    if payload is not None:
        check_writable(payload)
    if plot is not None:
        from otfs_bench._plots import check_plot

        check_plot(plot)


def _check_apart(recording: Recording, *outputs: str | None) -> None:
    taken = dict.fromkeys(map(os.path.realpath, recording._files), "the input")
    for path in filter(None, outputs):
        if (real := os.path.realpath(path)) in taken:
            raise OtfsError(f"cannot write {path}: it is {taken[real]}; choose another file")
        taken[real] = "another output too"


def _tune(
    recording: Recording, chunks: Iterable[Array], keys: dict[str, Any], has_payload: bool
) -> Tuning:
    fields = format_fields(keys)
    frame_format = dataclasses.replace(recording.frame_format, **fields)
    if not has_payload:  # which may be shaped with no flag
        check_rolloff(fields, frame_format)
    loaded = load_for(frame_format, keys["model"], keys["backend"], keys["threads"], keys["effort"])

    def make(frame_format: FrameFormat, rate: float | None) -> Receiver:
        return Receiver(
            frame_format,
            loaded,
            swap_iq=keys["swap_iq"],
            carrier_offset=keys["carrier_offset"],
            refine=None if keys["refine"] else 0,
            recording_rate=rate,
            delay_budget=keys["delay_budget"],
        )

    tuning = tune(recording, chunks, fields, keys["recording_rate"], make, has_payload)
    if tuning.note:
        click.echo(f"Note: {tuning.note}", err=True)
    return tuning


@contextlib.contextmanager
def _saving(receiver: Receiver, output: str | None, llr_sign: str) -> Iterator[Sink]:
    if not output:
        yield lambda frame: None
        return
    with save_frames(receiver, output) as save:
        if llr_sign == "sionna":
            yield lambda frame: save(dataclasses.replace(frame, llr=-frame.llr))
        else:
            yield save


def _run(frames: Iterable[ReceivedFrame], sinks: list[Sink]) -> Exception | None:
    """Hand every frame to every sink, and return the error that ended the stream, if one did."""
    try:
        with as_broken_pipe():
            for frame in frames:
                for sink in sinks:
                    sink(frame)
    except (OtfsError, BrokenPipeError) as error:
        return error
    return None


def _counted(
    chunks: Iterable[Array], recording: Recording, summary: StreamSummary, shown: bool
) -> Generator[Array, None, None]:
    with progress_bar(recording.sample_count, "sample", shown, unit_scale=True) as bar:
        for chunk in chunks:
            yield chunk
            bar.set_postfix_str(f"{summary.frames} frames", refresh=False)
            bar.update(len(chunk))


def _rates(recording: Recording, tuning: Tuning) -> str:
    """A sentence to append where the recording's rate is not the format's, or the usual one."""
    ours = tuning.receiver.format.sample_rate
    for rate in (tuning.recording_rate, recording.sample_rate):
        if rate is not None and rate != ours:
            return f". Here {describe_rates(rate, ours)}"
    if recording.sample_rate in (None, FrameFormat.sample_rate) or recording._states_format:
        return ""
    return f". Here {describe_rates(ours, FrameFormat.sample_rate)} by default; check --sample-rate"


def _describe(frame: ReceivedFrame) -> str:
    return (
        f"sample {frame.start}: SNR {frame.snr_db:.1f} dB, "
        f"offset {frame.carrier_offset:+.0f} Hz, {len(frame.channel.gains)} paths, "
        f"residual {frame.residual_db:+.1f} dB{', damaged' * frame.damaged}"
        + f", effort shed to level {frame.shed}"
        * (frame.shed > 0)
    )
