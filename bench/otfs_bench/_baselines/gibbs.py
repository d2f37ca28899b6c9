"""The Bayes optimum, estimated by Gibbs sampling on the exact posterior."""

import numpy as np

from otfs_runtime.internal import Array

from .base import Problem, demapped, level_weights, normalised
from .linear import expectation_propagation
from .node_ep import node_ep
from .nodes import Nodes

_BLOCK = 25  # sweeps whose random numbers are drawn together
_SMALL_GRID = 256  # symbols, up to which `ep-node` costs less than the chain


def gibbs(
    problem: Problem, sweeps: int = 2000, burn_in: int = 400, start: Array | None = None
) -> Array:
    """Each node's posterior probabilities, from one chain that redraws one node at a time.

    The chain starts from `ep-node`'s decisions on up to 256 symbols and from `ep`'s on more, unless
    symbols [N, M] are given as `start`. The answer is the mean of each node's conditional
    probabilities after `burn_in` sweeps. Every frame gets the same random numbers, so its result
    depends on that frame alone.

    The chain knows only what a receiver knows, so its errors are an upper bound on the optimum's.
    The bound is close where the chain forgets its start. It is loose at a high SNR on a nearly
    singular channel: many nodes would have to move at once, and the chain keeps its first errors,
    with LLRs that are too sure. A chain started from the sent symbols errs the other way.
    """
    nodes, levels, rng = Nodes.of(problem), problem.qam.levels, np.random.default_rng(0)
    if start is not None:
        first = level_weights(problem.qam, start, 1.0)
    elif problem.mask.size <= _SMALL_GRID:
        first = node_ep(problem)
    else:
        first = demapped(expectation_propagation)(problem)
    state = first.argmax(0)[nodes.used]

    # Given the others, a node's logits are levels · field + offsets.
    own = nodes.coupling.diagonal()
    offsets = nodes.known - levels[:, None] ** 2 * own / 2
    others = nodes.coupling - np.diag(own)
    field = nodes.pull - others @ levels[state]
    total = np.zeros_like(offsets)
    for sweep in range(sweeps):
        if sweep % _BLOCK == 0:
            edges = _draw_edges(levels, offsets, rng)
        _sweep(state, field, edges[:, sweep % _BLOCK], levels, others)
        if sweep >= burn_in and sweep % 2:
            total += normalised(levels[:, None] * field + offsets)
    return nodes.on_grid(total / total.sum(0))


def _draw_edges(levels: Array, offsets: Array, rng: np.random.Generator) -> Array:
    """[level + 1, sweep, node]: a node draws level k if its field lies between edges k and k + 1.

    To draw from logits is to add Gumbel noise and take the largest. Each logit is a line in the
    field, so each level wins on one interval, which may be empty.
    """
    count = len(levels)
    waits = rng.standard_exponential((count, _BLOCK, offsets.shape[1]), np.float32)
    heights = offsets[:, None] - np.log(waits + 1e-30)
    edges = np.full((count + 1, *heights.shape[1:]), np.inf)
    edges[0] = -np.inf
    for high in range(1, count):
        beats_all_below = edges[0]
        for low in range(high):
            crossing = (heights[low] - heights[high]) / (levels[high] - levels[low])
            beats_all_below = np.maximum(beats_all_below, crossing)
            np.minimum(edges[low + 1], beats_all_below, out=edges[low + 1])
    return edges


def _sweep(state: Array, field: Array, edges: Array, levels: Array, others: Array) -> None:
    """Redraw every node in order, in place. Few of them move, so it goes from move to move."""
    every = np.arange(len(state))
    lower, upper = edges[state, every], edges[state + 1, every]
    node = 0
    while node < len(state):
        ahead = field[node:]
        moves = (ahead <= lower[node:]) | (ahead > upper[node:])
        step = int(moves.argmax())
        if not moves[step]:
            return
        node += step
        level = edges[:, node].searchsorted(field[node]) - 1
        field -= (levels[level] - levels[state[node]]) * others[node]
        state[node] = level
        node += 1
