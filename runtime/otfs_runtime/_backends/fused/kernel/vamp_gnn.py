"""VAMP-GNN at fixed effort. The steps and their names are those of the torch model's `iterate`."""

import triton
import triton.language as tl

from .beliefs import beliefs, bit_llr, bounded, corrected_beliefs, moments, squared_gap
from .channel import gram_diagonal
from .correction import correct
from .frame import ScaledFrame
from .interference import leakage_of, store_edges, tap_products
from .lmmse import extrinsic_estimate, misfit_of, open_solve, ridge_for, solve_for
from .tiles import Pointer, Scalar, Several, Tile, frame_mean, zeros
from .transforms import to_doppler, to_time


@triton.jit
def vamp_gnn(
    frame: ScaledFrame, prior: Several, weights: Pointer, tables: Pointer, s: tl.constexpr
) -> tuple[Several, Tile]:
    """The LLRs of each bit of a node, and the posterior means."""
    scratch, mask = frame.channel.scratch, frame.mask
    products = tap_products(frame.channel, s)
    edges = store_edges(products, scratch, tables, s)
    summary = (edges.across_delay, edges.across_doppler, edges.peak, edges.strength)
    diagonal = gram_diagonal(frame.channel, s)
    per_data = 1 / tl.maximum(frame_mean(mask, s), 1e-6)

    prior_mean, prior_deviation = _first_prior(prior, mask, per_data, s)
    least = _least_deviation(frame, s)
    prior_deviation = tl.maximum(prior_deviation, least)
    hardness = tl.minimum(edges.across_delay, 10 * edges.across_doppler)
    ridge = ridge_for(frame, prior_deviation * prior_deviation, _factors(0, tables, s)[3], hardness)
    solve = open_solve(prior_mean, ridge, products, frame, tables, s)

    mean, posterior, stretch = prior_mean, beliefs(prior_mean, 0.0, prior, s), 0.0
    for turn in range(s.iterations):
        mean_damping, deviation_damping, onsager_scale, floor, unsolved = _factors(turn, tables, s)
        variance = prior_deviation * prior_deviation
        ridge = ridge_for(frame, variance, floor, tl.where(turn > 0, edges.across_delay, hardness))
        in_time = to_time(prior_mean, tables, s)
        solve, last_step = solve_for(in_time, ridge, solve, diagonal, frame, s)
        estimate, r_var = extrinsic_estimate(solve, prior_mean, variance, ridge, frame, tables, s)
        least_var = frame_mean(squared_gap(estimate, s) * mask, s) * per_data
        r_var = tl.maximum(r_var + unsolved * last_step, least_var)
        posterior = beliefs(estimate, 1 / r_var, prior, s)
        plain_mean, plain_var = moments(posterior, mask, s)
        doubt = plain_var * (1 / r_var)
        mean_doubt = frame_mean(doubt, s) * per_data

        if s.rounds:
            pull, misfit = misfit_of(to_time(plain_mean, tables, s), frame, s)
            unit = tl.rsqrt(r_var)
            own = (
                (estimate - plain_mean) * unit,
                (mean - plain_mean) * unit,
                to_doppler(pull, tables, s) * unit,
                doubt * 0.5,
                leakage_of(doubt - mean_doubt, edges, scratch, tables, s),
            )
            shared = _frame_features(frame, r_var, misfit, edges.strength, mean_doubt)
            shift, log_scale = correct(own, shared, turn > 0, weights, tables, scratch, s)
            posterior = corrected_beliefs(estimate, r_var, shift, log_scale, prior, s)
            stretch = _stretch(shared + summary, tables, s)

        mean, node_var = moments(posterior, mask, s)
        share = tl.minimum(frame_mean(node_var, s) * per_data / r_var, 0.7 * mean_doubt + 0.3)
        alpha = tl.clamp(share * onsager_scale, 1e-6, 0.95)
        extrinsic = (mean - alpha * estimate) * (1 / (1 - alpha)) * mask
        deviation = tl.sqrt(alpha * r_var / (1 - alpha))
        prior_mean += mean_damping * (extrinsic - prior_mean)
        prior_deviation += deviation_damping * (deviation - prior_deviation)
        prior_deviation = tl.maximum(prior_deviation, least)
    return _final_llrs(posterior, prior, stretch, mask, s), mean


@triton.jit
def _factors(turn: Scalar, tables: Pointer, s: tl.constexpr) -> Several:
    return [tl.load(tables + s.tables.factors + 5 * turn + each) for each in (0, 1, 2, 3, 4)]


@triton.jit
def _first_prior(
    prior: Several, mask: Tile, per_data: Scalar, s: tl.constexpr
) -> tuple[Tile, Scalar]:
    if s.prior_bits:
        mean, variance = moments(beliefs(zeros(s), 0.0, prior, s), mask, s)
        return mean, tl.sqrt(frame_mean(variance, s) * per_data * (1.0 if s.bits > 1 else 0.5))
    else:
        return zeros(s), tl.sqrt(0.5)


@triton.jit
def _least_deviation(frame: ScaledFrame, s: tl.constexpr) -> Scalar:
    """Priors and BPSK can make the variance so small that a solve gives only rounding errors."""
    is_needed: tl.constexpr = s.prior_bits > 0 or s.bits == 1
    return tl.sqrt(tl.minimum(frame.noise_var / 500, 0.01 if is_needed else 0.0))


@triton.jit
def _frame_features(
    frame: ScaledFrame, r_var: Scalar, misfit: Scalar, strength: Scalar, mean_doubt: Scalar
) -> Several:
    """What all the nodes of a frame have in common."""
    return (
        tl.log(frame.noise_var / r_var + 1e-4) * 0.5,
        tl.log(misfit / r_var + 1e-4) * 0.5,
        tl.log(50 * r_var) * 0.5,
        tl.log(strength + 0.01) * 0.5,
        mean_doubt,
    )


@triton.jit
def _stretch(summary: Several, tables: Pointer, s: tl.constexpr) -> Scalar:
    """The share by which this frame's large LLRs are calibrated."""
    gain = tl.load(tables + s.tables.confidence)
    for index in tl.static_range(len(summary)):
        gain += summary[index] * tl.load(tables + s.tables.confidence + 1 + index)
    return tl.clamp(gain, -0.3, 0.5)


@triton.jit
def _final_llrs(
    posterior: Several, prior: Several, stretch: Scalar, mask: Tile, s: tl.constexpr
) -> Several:
    llrs: Several = ()
    for bit in tl.static_range(len(s.labels[0])):
        llr = bit_llr(posterior, bit, s)
        if s.prior_bits:
            llr -= bounded(prior[bit])
        llr *= 1 + stretch * tl.minimum(tl.abs(llr), 8.0) * 0.125
        if s.prior_bits:
            llr += prior[bit]
        llrs += (llr * mask,)
    return llrs
