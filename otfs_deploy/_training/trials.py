"""How a run turned out: errors on held-out frames, and the report that shows them."""

import dataclasses
import math
import warnings
from collections.abc import Iterable

import numpy as np
import torch

from otfs_bench import Report, Table
from otfs_bench._report import Row
from otfs_runtime import AccuracyWarning
from otfs_runtime.internal import StrPath

from .._checkpoint import SavedRun
from .._recipe import Recipe
from .data import Batch, validation_batches
from .learners import Learner

BITS, BEFORE, AFTER, GNN_OFF = "bits", "before", "after", "GNN off"
_BATCH = 8
_LEAST_CHANGE = 0.03  # of the errors; a smaller change is none, however sure it is


@torch.no_grad()
def frame_errors(learner: Learner, batches: Iterable[Batch]) -> list[int]:
    learner.module.eval()
    return [
        int(count)
        for batch in batches
        for count in (
            ((learner.llr(batch) < 0).cpu().numpy() != batch.bits) & batch.mask[..., None]
        ).sum((1, 2, 3))
    ]


def frame_bits(batches: Iterable[Batch]) -> list[int]:
    return [int(mask.sum()) * batch.bits.shape[-1] for batch in batches for mask in batch.mask]


def trial_snrs(recipe: Recipe) -> list[float]:
    """Where detectors differ, and where an error floor shows. At low SNRs all are alike."""
    low, high = recipe.focus_snr_db or recipe.snr_db
    return sorted({(low + high) / 2, float(high), float(recipe.snr_db[1])})


def trial(recipe: Recipe, learners: dict[str, Learner | None]) -> dict[str, list[list[int]]]:
    """Some of `Record.trials`. Every SNR has the same held-out channels, bits and noise shape."""
    present = {name: each for name, each in learners.items() if each}
    counts: dict[str, list[list[int]]] = {name: [] for name in (BITS, *present)}
    plain = dataclasses.replace(
        recipe, focus_snr_db=None, hard_share=0, prior_share=0, other_grids=(), batch=_BATCH
    )
    for snr_db in trial_snrs(recipe):
        batches = validation_batches(dataclasses.replace(plain, snr_db=(snr_db, snr_db)))
        counts[BITS].append(frame_bits(batches))
        for name, learner in present.items():
            counts[name].append(frame_errors(learner, batches))
    return counts


def _snrs_where_more(run: SavedRun, first: str, second: str) -> dict[float, tuple[int, int]]:
    """Where one detector surely makes more errors than another, and how many each makes.

    Errors come by the frame, so the excess must pass some deviations of a sum over frames.
    A model that only equals its GNN off has failed too, so less doubt is allowed there.
    """
    trials, found, deviations = run.record.trials, {}, 1 if second == GNN_OFF else 2
    if first in trials and second in trials:
        counts = zip(trial_snrs(run.recipe), trials[first], trials[second], strict=True)
        for snr_db, ours, theirs in counts:
            excess = np.subtract(ours, theirs)
            if excess.sum() > max(deviations * math.hypot(*excess), _LEAST_CHANGE * sum(theirs)):
                found[snr_db] = sum(ours), sum(theirs)
    return found


def warn_if_worse(run: SavedRun) -> None:
    rivals = {
        GNN_OFF: "the same detector with its GNN off; train for more steps, on a wider range of "
        "SNRs, or from a shipped model with --init",
        BEFORE: "before training; lower the learning rate, or keep the model that you began with",
    }
    for name, words in rivals.items():
        if worse := _snrs_where_more(run, AFTER, name):
            counts = ", ".join(f"{a} against {b} at {snr:g} dB" for snr, (a, b) in worse.items())
            message = f"the trained model makes more bit errors ({counts}) than {words}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)


def training_report(checkpoint: StrPath) -> Report:
    """The tables "history" and "held_out" of a checkpoint that `train` wrote.

    The first has the loss and the validation BER at each checkpoint. The second has the BER before
    and after training, and is there once the run has finished.
    """
    run = SavedRun.read(checkpoint)
    tables = [Table("history", "Training", run.record.history)] if run.record.history else []
    return Report(
        tables + ([_held_out(run)] if AFTER in run.record.trials else []), run.recipe.seed
    )


def _held_out(run: SavedRun) -> Table:
    trials, data, rows = run.record.trials, run.record.data, []
    names = [name for name in (BEFORE, AFTER, GNN_OFF) if name in trials]
    for index, snr_db in enumerate(trial_snrs(run.recipe)):
        bits = sum(trials[BITS][index])
        row: Row = {"snr_db": snr_db, "frames": len(trials[BITS][index]), "bits": bits}
        for name in names:
            errors = sum(trials[name][index])
            row[f"errors_{name.lower().replace(' ', '_')}"] = errors
            row[f"BER {name}"] = f"{errors / bits:.2e}" if errors else f"< {3 / bits:.0e}"
        rows.append(row)
    title = "BER on new frames"
    if data:
        title = (
            f"BER on the {data['held_out']} held-out channels of {run.recipe.data}, after training "
            f"on the other {data['trained']}"
        )
    is_no_better = BEFORE in trials and not _snrs_where_more(run, BEFORE, AFTER)
    note = "Training gained nothing that these frames can show." * is_no_better
    return Table("held_out", title, rows, ["snr_db", "frames", *(f"BER {k}" for k in names)], note)
