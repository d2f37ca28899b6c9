"""Each node's belief over the QAM levels, as a tuple with a tile of weights for each level."""

import triton
import triton.language as tl

from .arithmetic import exp, reciprocal
from .tensors import load_pairs
from .tiles import Pointer, Scalar, Several, Tile

# The torch model's bounds.
_MAX_LLR, _MAX_PRIOR, _MAX_LOG_SCALE = tl.constexpr(60.0), tl.constexpr(18.0), tl.constexpr(6.0)


@triton.jit
def read_prior(prior: Pointer, s: tl.constexpr) -> Several:
    """The LLRs of each bit of a node, and none if the graph takes no prior."""
    llrs: Several = ()
    for bit in tl.static_range(s.prior_bits):
        llrs += (load_pairs(prior + 2 * bit, s, s.bits),)
    return llrs


@triton.jit
def bounded(llr: Tile) -> Tile:
    return tl.clamp(llr, -_MAX_PRIOR, _MAX_PRIOR)


@triton.jit
def beliefs(estimate: Tile, precision: Tile, prior: Several, s: tl.constexpr) -> Several:
    """For an estimate with Gaussian errors, whose variance is 1 / `precision`."""
    logits: Several = ()
    top = tl.full(estimate.shape, float("-inf"), tl.float32)
    for level in tl.static_range(len(s.levels)):
        distance = estimate - s.levels[level]
        logit = distance * distance * (-0.5 * precision)
        for bit in tl.static_range(s.prior_bits):
            logit += (0.5 - s.labels[level][bit]) * bounded(prior[bit])
        logits += (logit,)
        top = tl.maximum(top, logit)
    return [exp(tl.maximum(logit - top, -_MAX_LLR)) for logit in logits]


@triton.jit
def corrected_beliefs(
    estimate: Tile, variance: Scalar, shift: Tile, log_scale: Tile, prior: Several, s: tl.constexpr
) -> Several:
    """After the GNN has moved the estimate and rescaled its variance."""
    precision = exp(-tl.clamp(log_scale, -_MAX_LOG_SCALE, _MAX_LOG_SCALE)) * (1 / variance)
    return beliefs(estimate + shift * tl.sqrt(variance), precision, prior, s)


@triton.jit
def moments(weights: Several, mask: Tile, s: tl.constexpr) -> tuple[Tile, Tile]:
    """The posterior mean and variance. Both are zero where no data was sent."""
    total, first, second = 0.0, 0.0, 0.0
    for level in tl.static_range(len(s.levels)):
        total, first = total + weights[level], first + weights[level] * s.levels[level]
    share = mask * reciprocal(total)
    mean = first * share
    for level in tl.static_range(len(s.levels)):
        second += weights[level] * (mean - s.levels[level]) * (mean - s.levels[level])
    return mean, second * share


@triton.jit
def squared_gap(estimate: Tile, s: tl.constexpr) -> Tile:
    """To the nearest level."""
    gap = tl.abs(estimate - s.levels[0])
    for level in tl.static_range(1, len(s.levels)):
        gap = tl.minimum(gap, tl.abs(estimate - s.levels[level]))
    return gap * gap


@triton.jit
def bit_llr(weights: Several, bit: tl.constexpr, s: tl.constexpr) -> Tile:
    zero, one = 0.0, 0.0
    for level in tl.static_range(len(s.levels)):
        if s.labels[level][bit]:
            one += weights[level]
        else:
            zero += weights[level]
    return tl.log(zero * reciprocal(one))
