"""The training loop."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from otfs_runtime import OtfsError
from otfs_runtime.internal import StrPath, check_output, progress_bar, write_atomically

from .._checkpoint import Record, SavedRun
from .._recipe import Recipe
from .._torch_backend import torch_threads
from . import trials
from .data import file_links, training_batch, validation_batches
from .learners import FamilyLearner, Learner, NetworkLearner
from .recipe_files import load_recipe

_GRADIENT_CLIP = 0.2
_WARM_UP_SHARE = 0.03


def train(
    recipe: Recipe | StrPath,
    output: StrPath,
    *,
    model: nn.Module | None = None,
    device: str = "cpu",
    threads: int = 1,
    progress: bool = True,
) -> float:
    """Run `recipe`, saving checkpoints to `output`, and return the validation BER.

    If `output` holds a run of the same recipe, training goes on from its last checkpoint. The
    recipe may then have more steps. Any other file there is left alone, with an error.

    Args:
        recipe: a `Recipe`, or a file or shipped name for `load_recipe`.
        output: a `.safetensors` file.
        model: a network of your own, to train in place. Its `forward` takes the inputs of the graph
            of `recipe.model`, in their order, and returns `llr` and `symbols`. It ends on the CPU,
            in evaluation mode.
        device: "cpu", "cuda" or "cuda:INDEX".
        threads: torch's CPU threads.
        progress: show a progress bar on standard error.

    Warns:
        AccuracyWarning: if the result is worse than before, or than with its GNN off.
    """
    check_output(output, (".safetensors",))
    recipe, target = recipe if isinstance(recipe, Recipe) else load_recipe(recipe), _device(device)
    learner: Learner = (
        FamilyLearner(recipe, target) if model is None else NetworkLearner(model, recipe, target)
    )
    gpus = [target] if target.type == "cuda" else []
    with torch_threads(threads), torch.random.fork_rng(gpus), torch.enable_grad():
        run = _resume(learner, recipe, output) if Path(output).exists() else _begin(learner, recipe)
        run = _run(learner, run, output, progress)
        history = run.record.history
        ber: float = history[-1]["validation_ber"] if history else _validation_ber(learner)
    learner.module.cpu().eval()
    trials.warn_if_worse(run)
    return ber


def _run(learner: Learner, run: SavedRun, output: StrPath, progress: bool) -> SavedRun:
    recipe, module, record = run.recipe, learner.module, run.record
    optimizer = torch.optim.Adam(module.parameters(), betas=(0.9, 0.99))
    _restore(optimizer, run.optimizer)
    recent = []
    with progress_bar(recipe.steps, "step", progress, initial=run.step) as bar:
        for step in range(run.step, recipe.steps):
            optimizer.param_groups[0]["lr"] = _learning_rate(recipe, step, record.cycle_start)
            recent.append(_step(learner, optimizer, step))
            done = step + 1
            if is_last := done == recipe.steps:
                learner.finish()
                rivals = {trials.AFTER: learner, trials.GNN_OFF: learner.without_gnn()}
                record.trials.update(trials.trial(learner.frames, rivals))
            if is_last or done % recipe.checkpoint_every == 0:
                ber = _note(record, learner, done, float(np.mean(recent)))
                recent.clear()
                state = {} if is_last else _flatten(optimizer)
                run = SavedRun(module.state_dict(), recipe, done, state, record, learner.network)
                run.save(output)
                bar.set_postfix_str(f"validation BER {ber:.2e}", refresh=False)
            bar.update()
    return run


def _step(learner: Learner, optimizer: torch.optim.Optimizer, step: int) -> float:
    # Dropout too depends on the step alone, so that a resumed run reaches the same weights.
    torch.manual_seed(np.random.SeedSequence([learner.frames.seed, step]).generate_state(1)[0])
    learner.module.train()
    loss = learner.loss(training_batch(learner.frames, step))
    optimizer.zero_grad()
    loss.backward()
    if not torch.nn.utils.clip_grad_norm_(learner.module.parameters(), _GRADIENT_CLIP).isfinite():
        raise OtfsError(f"training diverged at step {step}; lower learning_rate or change the seed")
    optimizer.step()
    return loss.item()


def _validation_ber(learner: Learner) -> float:
    batches = validation_batches(learner.frames)
    return sum(trials.frame_errors(learner, batches)) / sum(trials.frame_bits(batches))


def _note(record: Record, learner: Learner, step: int, loss: float | None) -> float:
    ber = _validation_ber(learner)
    record.history.append({"step": step, "loss": loss, "validation_ber": ber})
    return ber


def _device(name: str) -> torch.device:
    kind, _, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or not (index.isdecimal() or name == kind)):
        raise OtfsError(f"device: must be cpu, cuda or cuda:INDEX, got {name!r}")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise OtfsError(f"device: {name} was asked for, but torch finds no such GPU")
    return torch.device(name)


def _data_facts(recipe: Recipe) -> dict[str, object] | None:
    if recipe.data is None:
        return None
    trained, held_out = file_links(recipe)
    counts = {"trained": len(trained.part), "held_out": len(held_out.part)}
    return counts | {"digest": trained.file.digest}


def _begin(learner: Learner, recipe: Recipe) -> SavedRun:
    record = Record(data=_data_facts(learner.frames))
    if recipe.init is not None:
        learner.start_from(recipe.init)
    record.trials.update(trials.trial(learner.frames, {trials.BEFORE: learner}))
    _note(record, learner, 0, None)
    return SavedRun(learner.module.state_dict(), recipe, 0, {}, record, learner.network)


def _resume(learner: Learner, recipe: Recipe, output: StrPath) -> SavedRun:
    run = SavedRun.read(Path(output))
    saved = run.recipe.to_dict() | {"network": run.network}
    asked = recipe.to_dict() | {"network": learner.network}
    changed = [key for key, value in asked.items() if saved[key] != value]
    is_longer = changed == ["steps"] and recipe.steps > run.recipe.steps
    if changed and not is_longer:
        raise OtfsError(
            f"output: {output} holds a run with another {', '.join(changed)}; repeat its settings "
            "to resume it, or choose another file (with --init to start from its weights)"
        )
    if run.record.data != _data_facts(learner.frames):
        raise OtfsError(
            f"output: {output} holds a run on other channels than {recipe.data} has now; choose "
            "another file (with --init to start from its weights)"
        )
    run.load_into(learner.module, output)
    if not is_longer:
        return run
    if run.step == run.recipe.steps:
        _keep_copy(Path(output), run.step)
    run.record.trials.pop(trials.AFTER, None)
    record = dataclasses.replace(run.record, cycle_start=run.step)
    return dataclasses.replace(run, recipe=recipe, record=record)


def _keep_copy(finished: Path, step: int) -> None:
    """More steps may make a model worse, so they must not cost the one that is there."""
    copy, content = finished.with_stem(f"{finished.stem}.step{step}"), finished.read_bytes()
    if copy.exists() and copy.read_bytes() != content:
        raise OtfsError(f"output: the finished run would be kept as {copy}; move that file away")
    write_atomically(copy, content)


def _learning_rate(recipe: Recipe, step: int, start: int) -> float:
    done, steps = step - start, recipe.steps - start
    warm_up = min(1.0, (done + 1) / (_WARM_UP_SHARE * steps))
    return recipe.learning_rate * warm_up * (1 + math.cos(math.pi * done / steps)) / 2


def _flatten(optimizer: torch.optim.Optimizer) -> dict[str, Tensor]:
    states = optimizer.state_dict()["state"]
    return {f"{index}.{key}": value for index in states for key, value in states[index].items()}


def _restore(optimizer: torch.optim.Optimizer, tensors: dict[str, Tensor]) -> None:
    saved = optimizer.state_dict()
    for name, value in tensors.items():
        index, key = name.split(".")
        saved["state"].setdefault(int(index), {})[key] = value
    optimizer.load_state_dict(saved)
