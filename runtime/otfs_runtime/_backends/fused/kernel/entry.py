"""The kernel that is launched."""

import triton
import triton.language as tl

from .beliefs import read_prior
from .frame import read_frame
from .tensors import store_pairs
from .tiles import Pointer, Scalar, Several
from .vamp_gnn import vamp_gnn


@triton.jit
def detect(
    y: Pointer,
    gains: Pointer,
    delays: Pointer,
    dopplers: Pointer,
    taps: Pointer,
    noise_var: Pointer,
    mask: Pointer,
    prior: Pointer,
    weights: Pointer,
    tables: Pointer,
    frames: Scalar,
    llr: Pointer,
    symbols: Pointer,
    scratch: Pointer,
    s: tl.constexpr,
) -> None:
    """Each block has scratch memory of its own, and takes one frame after another.

    A tensor that the graph lacks is None, and so no parameter of the machine code. The order is the
    one that a TensorRT plugin needs: inputs, int32 scalars, outputs.
    """
    scratch += tl.program_id(0).to(tl.int64) * s.scratch_size
    for each in range(tl.program_id(0), frames, tl.num_programs(0)):
        index = tl.cast(each, tl.int64)
        cell, path = index * s.symbols, index * (s.antennas * s.max_paths)
        if s.max_taps:
            given: Several = (taps + cell * (2 * s.antennas * s.max_taps),)
        else:
            given = (gains + 2 * path, delays + path, dopplers + path)
        grids, noise = y + cell * (2 * s.antennas), tl.load(noise_var + index)
        frame = read_frame(grids, given, noise, mask + cell, tables, scratch, s)
        known = read_prior(prior + cell * s.bits, s) if s.prior_bits else ()
        llrs, means = vamp_gnn(frame, known, weights, tables, s)
        # Zero times NaN is NaN, so the mask's product alone does not erase a frame that is invalid.
        is_data = frame.mask != 0
        for bit in tl.static_range(len(llrs)):
            store_pairs(llr + cell * s.bits + 2 * bit, tl.where(is_data, llrs[bit], 0.0), s, s.bits)
        store_pairs(symbols + 2 * cell, tl.where(is_data, means, 0.0), s)
        tl.debug_barrier()
