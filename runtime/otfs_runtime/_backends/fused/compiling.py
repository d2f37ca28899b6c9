"""Triton's compiler, which needs no GPU. Only `call_in_child` imports this."""

import dataclasses
import os
import re
import subprocess
import tempfile
from collections.abc import Mapping
from typing import Any

import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget

from .kernel.entry import detect
from .plan import MachineCode
from .sizes import WARP, Sizes

# In bytes. Scratch memory claims no more than a shifted signal has, so that all its loads share
# their values among the threads in one way.
_ALIGNMENTS = {"weights": 16, "tables": 8, "scratch": 8}
_REGISTERS = 65536  # of a multiprocessor


def compile_for(
    capability: int, sizes: Sizes, types: Mapping[str, str], with_lines: bool = False
) -> MachineCode:
    """`types` names the parameters that this form of the graph has. `with_lines` keeps each
    instruction's place in the source, with this machine's paths."""
    triton.knobs.compilation.disable_line_info = not with_lines
    # On 10.0, Triton would give each small product a place in tensor memory. That overflows, and it
    # then emits a kernel that only traps.
    os.environ["DISABLE_MMA_V5"] = "1"
    names = detect.arg_names
    source = triton.compiler.ASTSource(
        detect,
        {name: types.get(name, "constexpr") for name in names},
        {name: None for name in names if name not in types} | {"s": _known(sizes).value},
        {(names.index(name),): [["tt.divisibility", size]] for name, size in _ALIGNMENTS.items()},
    )
    registers = min(_REGISTERS // (sizes.warps * WARP), 255)
    options = {"num_warps": sizes.warps, "num_stages": 1, "maxnreg": registers}
    kernel = triton.compile(source, GPUTarget("cuda", capability, WARP), options)
    facts, cubin = kernel.metadata, kernel.asm["cubin"]
    if facts.global_scratch_size or facts.profile_scratch_size or facts.tmem_size:
        raise RuntimeError("the kernel wants tensor memory, or scratch memory of Triton's own")
    own = [name for name in names if name in types]
    count = len(set(re.findall(rf"\b{facts.name}_param_\d+", kernel.asm["ptx"])))
    usage = dict(re.findall(r"(\w+):(\d+)", inspect(cubin, "cuobjdump", "-res-usage")))
    return MachineCode(
        cubin=cubin,
        name=facts.name,
        parameters=[*own, *[None] * (count - len(own))],
        threads=facts.num_warps * WARP,
        shared_bytes=facts.shared,
        registers=int(usage["REG"]),
        spill_bytes=int(usage["STACK"]),
    )


def _known(value: Any) -> Any:
    """The compiler takes a value for a constant only if each of its parts says so."""
    if isinstance(value, tuple):
        return tl.constexpr(tuple(map(_known, value)))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = type(value)(**{name: _known(each) for name, each in vars(value).items()})
    return tl.constexpr(value)


def inspect(cubin: bytes, tool: str, *flags: str) -> str:
    """What one of NVIDIA's tools that come with Triton prints about machine code."""
    with tempfile.NamedTemporaryFile(buffering=0, suffix=".cubin") as file:
        file.write(cubin)
        command = [getattr(triton.knobs.nvidia, tool).path, *flags, file.name]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout
