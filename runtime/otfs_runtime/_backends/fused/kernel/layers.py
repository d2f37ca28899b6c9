"""The learned layers, on tensor cores. A row holds both nodes of a symbol, and the weights are
block-diagonal, so narrow layers need no padding.

In fp32, each factor is the sum of two fp16 values, and three products give 22 bits.
"""

import triton
import triton.language as tl

from .arithmetic import sigmoid
from .tiles import Pointer, Several, Tile


@triton.jit
def load_layers(weights: Pointer, tables: Pointer, shapes: tl.constexpr) -> Several:
    layers: Several = ()
    for index in tl.static_range(len(shapes)):
        layers += (_load_layer(weights, tables, shapes[index]),)
    return layers


@triton.jit
def _load_layer(weights: Pointer, tables: Pointer, shape: tl.constexpr) -> Several:
    """The weight in fp16, the rest that this rounding took from it, and the bias."""
    row, column = tl.arange(0, shape.inputs)[:, None], tl.arange(0, shape.outputs)[None, :]
    at = weights + shape.weight + row * shape.outputs + column
    rest = tl.load(at + shape.inputs * shape.outputs)
    return tl.load(at), rest, tl.load(tables + shape.bias + column)


@triton.jit
def _add_product(total: Tile, x: Tile, layer: Several, s: tl.constexpr) -> Tile:
    half, weight, rest = x.to(tl.float16), layer[0], layer[1]
    if not s.is_half:
        total = tl.dot((x - half.to(tl.float32)).to(tl.float16), weight, total)
        total = tl.dot(half, rest, total)
    return tl.dot(half, weight, total)


@triton.jit
def dense(x: Tile, layer: Several, s: tl.constexpr) -> Tile:
    bias = layer[2]
    return _add_product(tl.broadcast_to(bias, x.shape[0], bias.shape[1]), x, layer, s)


@triton.jit
def hidden(x: Tile, layers: Several, s: tl.constexpr) -> Tile:
    """Each layer, with a ReLU after it."""
    for index in tl.static_range(len(layers)):
        x = tl.maximum(dense(x, layers[index], s), 0.0)
    return x


@triton.jit
def gru(x: Tile, state: Tile, from_input: Several, from_state: Several, s: tl.constexpr) -> Tile:
    """The paper's GRU. Each of `from_input` and `from_state` is (reset, keep, candidate)."""
    reset = sigmoid(_add_product(dense(x, from_input[0], s), state, from_state[0], s))
    keep = sigmoid(_add_product(dense(x, from_input[1], s), state, from_state[1], s))
    candidate = _add_product(dense(x, from_input[2], s), reset * state, from_state[2], s)
    candidate = 2 * sigmoid(2 * candidate) - 1  # tanh
    return candidate + keep * (state - candidate)
