"""Builds CUDA source for the CPU behind fibres.h, and launches its kernels."""

import ctypes
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
SANITISING = "libasan" in os.environ.get("LD_PRELOAD", "")
_FAILURES = {1: "its arguments do not match its parameters", 2: "threads wait for one that has ended"}


@cache
def build(code):
    exports = "".join(
        f"EXPORT({name})\n" for name in re.findall(r"__global__ void (?:__\w+\(.*?\) )?(\w+)\(", code)
    )
    # The sanitiser cannot follow fibres from stack to stack, so it watches the heap and shared memory.
    checks = ["-fsanitize=address,alignment,bounds", "-fno-sanitize-recover=all", "--param=asan-stack=0"]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "kernels.so")
        flags = [
            "-std=c++17",
            "-O1",
            "-shared",
            "-fPIC",
            "-fno-gnu-unique",
            "-fcf-protection=none",
            "-fno-strict-aliasing",
            "-Wl,-Bsymbolic",
        ]
        command = ["g++", *flags, *(checks if SANITISING else []), f"-I{HERE}", "-o", library, "-xc++", "-"]
        subprocess.run(command, input=f'#include "fibres.h"\n{code}\n{exports}', text=True, check=True)
        return ctypes.CDLL(str(library))


def launch(library, name, grid, block, order, arguments):
    """`arguments` are pairs of a kind, as fibres.h spells it, and bytes."""
    buffers = [ctypes.create_string_buffer(content) for _, content in arguments]
    status = getattr(library, f"launch_{name}")(
        (ctypes.c_uint * 4)(*grid, *block),
        order,
        "".join(kind for kind, _ in arguments).encode(),
        (ctypes.c_size_t * len(buffers))(*(len(content) for _, content in arguments)),
        (ctypes.c_void_p * len(buffers))(*map(ctypes.addressof, buffers)),
    )
    assert status == 0, f"{name}: {_FAILURES[status]}"
