"""Compare a detection with the truth that its file stores, and explain a disagreement."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._signal import Qam, expected_errors
from .axes import Placement, squeezed
from .conventions import mirrored, relabel
from .workspace import Workspace


class StoredBits(NamedTuple):
    """Stored bits as [B, N, M, bits per symbol], and how they were read.

    `order` is empty if they follow the received grid's own memory order.
    """

    name: str
    bits: Array
    labels: str
    order: str
    errors: int


def match_bits(space: Workspace, place: Placement, llr: Array, mask: Array) -> StoredBits | None:
    """The order and labels under which stored bits agree best with the first frames' `llr`."""
    choices = [space.given.labels] if space.given.labels else ["3gpp", "matlab"]
    decided = {labels: relabel(llr, labels) < 0 for labels in choices}
    # Another order or other labels must do better than chance would let them.
    margin = 2 * (mask.sum() * llr.shape[-1]) ** 0.5
    best, counted = None, np.repeat(mask[..., None], llr.shape[-1], -1)
    for name in space.bits:
        for bits, order in _orders(space.arrays[name], space, place, mask, llr.shape[-1]):
            for labels, ours in decided.items():
                errors = int(np.count_nonzero((bits != ours) & counted))
                # An array with no known name is the bits only if it is like them.
                if space.is_guess(name, "bits") and 4 * errors > counted.sum() - 4 * margin:
                    continue
                if best is None or errors < best.errors - margin:
                    best = StoredBits(name, bits, labels, order, errors)
    return best


def _orders(
    stored: Array, space: Workspace, place: Placement, mask: Array, width: int
) -> Iterator[tuple[Array, str]]:
    """Stored bits for the frames of `mask`, in each order that simulators use."""
    frames, cells = place.size("B"), mask[0].size
    count = stored.size // (frames * width)
    is_partial = count != cells
    if stored.size % (frames * width) or (is_partial and (mask.sum((1, 2)) != count).any()):
        return
    stored = stored.reshape(squeezed(stored.shape))
    is_column_major = space.variables.from_matlab
    by_frame = [stored.reshape(frames, -1), stored.T.reshape(frames, -1)]
    if stored.ndim == 1:
        by_frame = by_frame[:1] + [stored.reshape(-1, frames).T] * (frames > 1)
    else:
        by_frame = by_frame[:: -1 if is_column_major and stored.ndim < 3 else 1]
        for axis in (axis for axis in range(stored.ndim) if stored.shape[axis] == frames > 1):
            moved = np.moveaxis(stored, axis, 0)[: len(mask)]
            by_frame += [moved.reshape(len(mask), -1), moved.T.reshape(-1, len(mask)).T]
    is_vector = stored.ndim == 1 and len(squeezed(space.arrays[place.name].shape)) > 1
    delay_first = (place.order == "MN") == (is_column_major and is_vector)
    distinct = {(rows := each[: len(mask)] != 0).tobytes(): rows for each in by_frame}
    for rows in distinct.values():
        symbols = {"": rows.reshape(len(mask), count, width)}
        if width > 1:
            planes = rows.reshape(len(mask), width, count).swapaxes(1, 2)
            symbols["all first bits, then all second bits"] = planes
        for grouping, values in symbols.items():
            for along_delay in (delay_first, not delay_first):
                bits = np.zeros((*mask.shape, width), bool)
                view, used = (
                    (bits, mask) if along_delay else (bits.swapaxes(1, 2), mask.swapaxes(1, 2))
                )
                if is_partial:
                    view[used] = values.reshape(-1, width)
                else:
                    view[...] = values.reshape(view.shape)
                words = [grouping] * bool(grouping)
                if along_delay != delay_first:
                    words.append(f"{'delay' if along_delay else 'Doppler'} running fastest")
                yield bits, "; ".join(words if stored.ndim < 3 else [])
                if width > 1:
                    yield bits[..., ::-1].copy(), "; ".join([*words, "least significant bit first"])


def is_too_many(errors: int, llr: Array) -> bool:
    """Whether there are far more errors among these bits than their LLRs lead one to expect."""
    count = max(llr.size, 1)
    expected = expected_errors(llr) / count
    allowed = min(2 * expected + 0.02, expected + 0.12)
    return bool(errors / count > allowed + 2 * (allowed / count) ** 0.5)


def explain(symbols: Array, llr: Array, sent: Array, modulation: str) -> str:
    """The mirror, shift or turn of the `sent` grids under which they agree with the detection."""
    slots, size = sent.shape[1:]
    ours, best = np.fft.fft2(symbols), (0.0, sent, [""])
    for isfft, words in _MIRRORS.items():
        image = mirrored(sent, isfft)
        forms = {"": image, "conjugated": image.conj()}
        if slots == size:
            forms["transposed"] = image.swapaxes(1, 2)
        for form, grids in forms.items():
            match = np.fft.ifft2((ours * np.fft.fft2(grids).conj()).sum(0))
            k, delay = map(int, np.unravel_index(abs(match).argmax(), match.shape))
            if abs(match[k, delay]) > 1.01 * best[0]:
                turns = round(float(np.angle(match[k, delay])) / (np.pi / 2)) % 4
                moved = np.roll(grids, (k, delay), (1, 2)) * 1j**turns
                k, delay = (
                    (k + slots // 2) % slots - slots // 2,
                    (delay + size // 2) % size - size // 2,
                )
                steps = [
                    words,
                    form,
                    f"shifted by {k} in Doppler" * bool(k),
                    f"shifted by {delay} in delay" * bool(delay)
                    + ", as when delays count from 1 (--first-delay 1)" * (delay == -1),
                    f"turned by {90 * turns}°" * bool(turns),
                ]
                best = (abs(match[k, delay]), moved, [each for each in steps if each])
    _, moved, steps = best
    is_data = (moved != 0) & (symbols != 0)
    errors = int((Qam(modulation).demodulate(moved) != (llr < 0))[is_data].sum())
    if any(steps) and not is_too_many(errors, llr[is_data]):
        return (
            f"what was detected is the stored truth {' and '.join(steps)}; against that there are "
            f"{errors} bit errors"
        )
    return (
        "no shift, mirror or bit order explains it; the truth may be another frame's or have "
        "other labels, or the frames follow another signal model"
    )


_MIRRORS = {
    "usual": "",
    "doppler": "mirrored in Doppler, x[−k, l], as when the sender takes a forward DFT",
    "delay": "mirrored in delay, x[k, −l]",
    "both": "mirrored in Doppler and in delay",
}
