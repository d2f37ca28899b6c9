"""Count a frame's instructions with no GPU: the machine code's loops, times the trips that the
interpreter makes through them. Only `call_in_child` imports this."""

import re
import sys
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ..._arrays import Array
from . import kernel
from .compiling import inspect
from .constants import Packed
from .interpreting import interpret

_Line = tuple[str, int]  # a file, and a line in it


def count(cubin: bytes, packed: Packed, inputs: Mapping[str, Array]) -> float:
    """The mean warp instructions of a frame, at most: every branch counts as taken, and a loop
    that the compiler has unrolled counts in full for each trip. `cubin` must have its lines."""
    lines: list[_Line] = []  # of each instruction
    trips, labels, loops = _mean_trips(packed, inputs), {}, {}
    for text in inspect(cubin, "nvdisasm", "--print-code", "--print-line-info").splitlines():
        if found := re.search(r'File "(.*)", line (\d+)', text):
            line = (found[1], int(found[2]))
        elif found := re.match(r"(\.L_x_\d+):", text):
            labels[found[1]] = len(lines)
        elif re.match(r"\s+/\*[0-9a-f]+\*/", text):
            back = re.search(r"BRA.*(\.L_x_\d+)", text)
            if back and labels.get(back[1], len(lines)) < len(lines):
                loops[labels[back[1]]] = len(lines)
            lines.append(line)
    runs = np.ones(len(lines))
    for first, last in loops.items():
        runs[first : last + 1] *= trips[lines[last]]
    return float(runs.sum() * packed.sizes.warps / len(inputs["y"]))


def _mean_trips(packed: Packed, inputs: Mapping[str, Array]) -> dict[_Line, float]:
    seen = defaultdict(list)

    def noted_range(*bounds: int) -> range:
        caller, steps = sys._getframe(1), range(*bounds)
        seen[caller.f_code.co_filename, caller.f_lineno].append(len(steps))
        return steps

    for name, module in sys.modules.items():
        if name.startswith(kernel.__name__):
            vars(module)["range"] = noted_range
    interpret(packed, inputs)
    return {line: float(np.mean(lengths)) for line, lengths in seen.items()}
