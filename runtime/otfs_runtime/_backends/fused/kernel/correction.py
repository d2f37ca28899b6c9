"""VAMP-GNN's network, which corrects the denoiser. It runs on a few hundred symbols at a time."""

import triton
import triton.language as tl

from .layers import dense, gru, hidden, load_layers
from .tiles import Pointer, Scalar, Several, Tile, places

_MAX_FEATURE = tl.constexpr(16.0)


@triton.jit
def correct(
    own: Several,
    shared: Several,
    has_state: Scalar,
    weights: Pointer,
    tables: Pointer,
    scratch: Pointer,
    s: tl.constexpr,
) -> tuple[Tile, Tile]:
    """Each node's shift and log-scale. A row of the first layer's input is the pairs of `own`
    features, and then the frame's `shared` ones."""
    at, column = places(s.columns, s), tl.arange(0, s.layers.encode[0].inputs)[None, :]
    features, outputs = scratch + s.scratch.features, scratch + s.scratch.corrections
    for index in tl.static_range(len(own)):
        tl.store(features + index * s.tile + at, tl.clamp(own[index], -_MAX_FEATURE, _MAX_FEATURE))
    row = tl.zeros(column.shape, tl.float32)
    for index in tl.static_range(len(shared)):
        value = tl.clamp(shared[index], -_MAX_FEATURE, _MAX_FEATURE)
        row = tl.where(column == 2 * len(own) + index, value, row)
    encode = load_layers(weights, tables, s.layers.encode)
    from_input = load_layers(weights, tables, s.layers.from_input)
    from_state = load_layers(weights, tables, s.layers.from_state)
    readout = load_layers(weights, tables, s.layers.readout)
    last = load_layers(weights, tables, s.layers.last)[0]
    tl.debug_barrier()

    width: tl.constexpr = s.layers.from_state[0].inputs
    for chunk in range(s.rows * s.columns // s.chunk):
        symbol = chunk * s.chunk + tl.arange(0, s.chunk)[:, None]
        pairs = column // 2 * s.tile + column % 2 + 2 * symbol
        x = hidden(tl.load(features + pairs, column < 2 * len(own), row), encode, s)
        states = scratch + s.scratch.states + symbol * width + tl.arange(0, width)[None, :]
        state = tl.load(states, has_state, 0.0)
        for _ in range(s.rounds):
            state = gru(x, state, from_input, from_state, s)
        tl.debug_barrier()
        tl.store(states, state)
        tl.store(outputs + pairs, dense(hidden(state, readout, s), last, s), column < 4)
    tl.debug_barrier()
    return tl.load(outputs + at), tl.load(outputs + s.tile + at)
