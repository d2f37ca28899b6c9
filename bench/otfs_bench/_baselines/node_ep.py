"""Expectation propagation (EP) with a variance for each real node, on exact dense solves."""

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

from otfs_runtime.internal import Array

from .base import Problem, normalised
from .nodes import Nodes

_LEAST_VARIANCE = 1e-6


def node_ep(problem: Problem, iterations: int = 20, damping: float = 0.1) -> Array:
    """EP of Céspedes, Olmos, Sánchez-Fernández and Perez-Cruz, "Expectation Propagation Detection
    for High-Order High-Dimensional MIMO Systems".

    Each node's levels are stood in for by a Gaussian site, held as a precision and a pull, which
    is the precision times the mean. Where a site's precision would turn negative, the paper keeps
    the old site. Here the posterior variance is capped instead, which makes fewer errors.
    """
    nodes, levels = Nodes.of(problem), problem.qam.levels[:, None]
    mean, variance = _moments(levels, normalised(nodes.known.copy()))
    site_precision = 1 / np.maximum(variance, _LEAST_VARIANCE)
    site_pull = site_precision * mean
    for _ in range(iterations):
        mean, variance = _marginals(nodes, site_precision, site_pull)
        cavity_precision = np.maximum(1 / variance - site_precision, 1e-6)
        cavity_pull = mean / variance - site_pull
        weights = normalised(levels * (cavity_pull - levels * cavity_precision / 2) + nodes.known)
        mean, variance = _moments(levels, weights)
        precision = cavity_precision / np.clip(variance * cavity_precision, 1e-6, 0.95)
        site_precision += damping * (precision - cavity_precision - site_precision)
        site_pull += damping * (precision * mean - cavity_pull - site_pull)
    return nodes.on_grid(weights)


def _marginals(nodes: Nodes, site_precision: Array, site_pull: Array) -> tuple[Array, Array]:
    """Each node's mean and variance under the likelihood times all the sites."""
    precision = nodes.coupling.copy()
    # The relative ridge keeps a singular channel with no noise positive definite in float64.
    np.fill_diagonal(precision, precision.diagonal() * (1 + 1e-12) + site_precision)
    factor = cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
    inverse, _ = dtrtri(factor, lower=True, overwrite_c=True)
    return inverse @ (nodes.pull + site_pull) @ inverse, np.einsum("ij,ij->j", inverse, inverse)


def _moments(levels: Array, weights: Array) -> tuple[Array, Array]:
    mean = (weights * levels).sum(0)
    return mean, (weights * (levels - mean) ** 2).sum(0)
