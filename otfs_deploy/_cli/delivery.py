"""Tell the user what `receive --payload` recovered."""

import re
from typing import Any

import click

from otfs_runtime.internal import Delivery

LOST_STATUS = 4


def file_id(_ctx: Any, _param: Any, text: str | None) -> int | None:
    if text is not None and not re.fullmatch("[0-9a-fA-F]{8}", text):
        raise click.BadParameter("give the first 8 hex digits of the file's SHA-256")
    return None if text is None else int(text, 16)


def report_delivery(delivery: Delivery, was_chosen: bool) -> bool:
    """Print the outcome. Return whether the file is whole, and surely the one that is wanted."""
    if delivery.is_whole:
        click.echo(
            f"wrote {delivery.path}: all {delivery.total} bytes of file {delivery.file_id:08x}"
            + f", though {delivery.failed} frames failed their CRC" * bool(delivery.failed)
            + f"; {delivery.repaired} frames were repaired" * bool(delivery.repaired)
        )
    elif delivery.path:
        for frames, places in delivery.lost:
            click.echo(f"lost {_span('frame', frames)} ({_span('byte', places)})")
        count = sum(len(frames) for frames, _ in delivery.lost)
        _warn(
            f"{count} of the {delivery.frames} frames of file {delivery.file_id:08x} are lost; "
            f"wrote {delivery.path}, with zeros in their place"
        )
    elif delivery.frames:
        came = delivery.frames - sum(len(frames) for frames, _ in delivery.lost)
        _warn(
            f"no payload is written, since file {delivery.file_id:08x} claims {delivery.total} "
            f"bytes and only {came} of its {delivery.frames} frames came"
        )
    elif delivery.others:
        _warn(f"no frame of file {delivery.file_id:08x} was received")
    else:
        _warn(
            f"no payload is written, since all {delivery.failed} frames fail their CRC; they are "
            "too noisy, in another format, or not from `otfs-deploy transmit`"
        )
    for path in delivery.rivals:
        click.echo(f"wrote {path}: another whole file")
    if delivery.obstacle:
        _warn(delivery.obstacle)
    if delivery.others and not (was_chosen and delivery.path):
        others = ", ".join(f"{each:08x}" for each in delivery.others)
        _warn(f"the recording holds other files ({others}); choose one with --payload-id")
    return delivery.is_whole and not delivery.rivals


def _span(unit: str, run: range) -> str:
    return f"{unit} {run[0]}" if len(run) == 1 else f"{unit}s {run[0]} to {run[-1]}"


def _warn(text: str) -> None:
    click.echo(f"Warning: {text}", err=True)
