"""Training losses over a model's iterations."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._models import UnrolledDetector
from .._models.frame import Frame
from .data import Batch

_ENTROPY_FLOOR = 0.02
_FRAME_GRADIENT_LIMIT = 0.4


def cross_entropy(model: UnrolledDetector, frame: Frame, sent: Tensor) -> Tensor:
    """Cross-entropy at every iteration t, weighted by t², for sent nodes [B, 1, M, 2N].

    Noisy frames would drown out those near the BER that links run at, so each frame counts by the
    inverse root of the entropy that the model itself reports for it. That weight is a function of
    the inputs alone and does not bias the probabilities.
    """
    target = (sent - model.levels).abs().argmin(1, keepdim=True)
    share = frame.mask / frame.mask.sum((1, 2, 3), keepdim=True)
    log_probs = [logits.log_softmax(1) for logits in _iterations(model, frame)]
    losses = torch.stack([-(each.gather(1, target) * share).sum((1, 2, 3)) for each in log_probs])
    by_iteration = torch.arange(1, len(losses) + 1, device=sent.device) ** 2
    last = log_probs[-1].detach()
    entropy = -(last.exp() * last * share).sum((1, 2, 3))
    # One frame that diverged, with a loss in the hundreds, must not set the whole batch's gradient.
    bounded = torch.where(losses > 1, 1 + losses.clamp(min=1).log(), losses)
    return _balanced((by_iteration / by_iteration.sum()) @ bounded, entropy)


def of_outputs(kind: str, llr: Tensor, symbols: Tensor, batch: Batch) -> Tensor:
    """The loss of a network that shows only its outputs. Beside the cross-entropy it has the
    symbols' squared error, since the receiver uses those too."""
    bits, sent, mask = (
        torch.tensor(each, dtype=llr.dtype, device=llr.device)
        for each in (batch.bits, np.stack([batch.symbols.real, batch.symbols.imag], -1), batch.mask)
    )

    def per_symbol(values: Tensor) -> Tensor:
        return (values.sum(-1) * mask).sum((1, 2)) / mask.sum((1, 2))

    squared_error = per_symbol((symbols - sent) ** 2)
    if kind == "l2":
        return squared_error.mean()
    misfit = partial(torch.nn.functional.binary_cross_entropy_with_logits, -llr, reduction="none")
    entropy = per_symbol(misfit((-llr).sigmoid())).detach()
    return _balanced(per_symbol(misfit(bits)) + squared_error, entropy)


def _balanced(losses: Tensor, entropy: Tensor) -> Tensor:
    return (losses / (entropy + _ENTROPY_FLOOR).sqrt()).mean()


def l2(model: UnrolledDetector, frame: Frame, sent: Tensor) -> Tensor:
    """The paper's loss: the squared error of the last posterior mean, here per symbol."""
    *_, logits = _iterations(model, frame)
    mean, _ = model.moments(logits, frame.mask)
    return torch.sum((mean - sent) ** 2) / (frame.mask.sum() / model.qam._axes)


def _iterations(model: UnrolledDetector, frame: Frame) -> Iterator[Tensor]:
    """The model's logits, with each frame's gradient bounded wherever it crosses an iteration.

    A frame on which the iteration is unstable would otherwise multiply its gradient T times over.
    """
    limit = _FRAME_GRADIENT_LIMIT / (len(frame.y) * frame.mask[0].numel() ** 0.5)

    def bound(gradient: Tensor) -> Tensor:
        norm = gradient.square().sum((1, 2, 3), keepdim=True).sqrt()
        bounded: Tensor = gradient * (limit / norm.clamp(min=limit))
        return bounded

    for logits, _ in model.iterate(frame):
        if logits.requires_grad:
            logits.register_hook(bound)
        yield logits
