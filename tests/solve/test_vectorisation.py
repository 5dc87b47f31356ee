"""The CPU kernels are vector code on the desktop's AVX2 and on the camera head's NEON alike."""

import re
from functools import cache

import llvmlite.binding as llvm
import numba
import pytest

from grrd.model.choices import Preset
from grrd.solve.cpu import passes, pointwise, smoothing, warping
from grrd.solve.select import open_solver
from tests.support import heads

# For each: the triple, the core, a vector multiply-add, a vector operation and a scalar one on floats.
TARGETS = {
    "avx2": (
        *("x86_64-unknown-linux-gnu", "haswell"),
        *(
            r"vfn?m(?:add|sub)\d+ps.*ymm",
            r"v(?:add|sub|mul|div|fn?m\w+)ps.*ymm",
            r"v(?:add|sub|mul|div|fn?m\w+)ss",
        ),
    ),
    "neon": (
        *("aarch64-unknown-linux-gnu", "cortex-a78"),
        *(
            r"fml[as]\s+v\d+\.4s",
            r"f(?:add|sub|mul|div|ml[as])\s+v\d+\.4s",
            r"f(?:add|sub|mul|div|n?madd|n?msub)\s+s\d",
        ),
    ),
}
KERNELS = [
    passes.fused_pass,
    passes.predict,
    pointwise.data_terms,
    pointwise.to_quads,
    pointwise.advance,
    smoothing.smooth,
    warping.smear,
]


@cache
def portable_code(kernel):
    """Compiled anew, since code from the cache cannot be inspected."""
    open_solver(heads.head()[1], Preset.LIVE)
    fresh = numba.njit(kernel.py_func, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
    fresh.compile(kernel.signatures[0])
    code = fresh.inspect_llvm(kernel.signatures[0])
    code = code.replace("llvm.x86.atomic.sub.cc", "count_down")  # In Numba's own reference counting.
    assert not re.search(r"llvm\.(x86|aarch64)\.", code)
    return re.sub(r'^target .*$|"target-(cpu|features)"="[^"]*"', "", code, flags=re.MULTILINE)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.__name__)
def test_a_kernel_is_vector_code(kernel, target):
    triple, core, multiply_add, vector, scalar = TARGETS[target]
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu=core, opt=3)
    module = llvm.parse_assembly(portable_code(kernel))
    module.triple, module.data_layout = triple, str(machine.target_data)
    assembly = machine.emit_assembly(module)
    assert re.search(multiply_add, assembly)
    assert len(re.findall(vector, assembly)) > len(re.findall(scalar, assembly))
    assert not re.search(r"__(extendhfsf2|gnu_h2f_ieee)", assembly), "half floats go through a library call"
