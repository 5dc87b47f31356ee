"""A stand-in for the few parts of CuPy that the engine uses. test_cupy_usage.py checks it against them.

As on a GPU, work on a stream is not done until something waits for it.
"""

from collections import Counter
from types import SimpleNamespace

import numpy as np

from tests.support.cuda_on_cpu import compiler

state = SimpleNamespace()


def reset(order=0):
    state.__dict__.update(order=order, stream=None, pinned=[], calls=Counter(), failure=None)


class ndarray:
    def __init__(self, memory):
        state.calls["allocate"] += 1
        self.memory = memory

    def set(self, arr, stream=None):
        self._copy(arr, stream, "upload", lambda: np.copyto(self.memory, arr))

    def get(self, stream=None, order="C", out=None, blocking=True):
        stream, out = stream or Stream(), np.empty_like(self.memory) if out is None else out
        self._copy(out, stream, "download", lambda: np.copyto(out, self.memory))
        if blocking:
            stream.synchronize()
        return out

    def _copy(self, host, stream, way, work):
        assert (type(host), host.dtype, host.shape) == (np.ndarray, self.memory.dtype, self.memory.shape)
        state.calls[way if any(host is pinned for pinned in state.pinned) else f"pageable {way}"] += 1
        stream.queue.append(work)


def empty(shape, dtype=float):
    return ndarray(np.full(shape, 111, dtype))


def zeros(shape, dtype=float):
    array = empty(shape, dtype)
    state.stream.queue.append(lambda: array.memory.fill(0))
    return array


def zeros_pinned(shape, dtype=float):
    state.pinned.append(np.zeros(shape, dtype))
    return state.pinned[-1]


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self.queue = []

    def __enter__(self):
        self._outer, state.stream = state.stream, self

    def __exit__(self, *args):
        state.stream = self._outer

    def synchronize(self):
        state.calls["synchronize"] += 1
        if state.failure:
            raise state.failure
        while self.queue:
            self.queue.pop(0)()


class RawModule:
    def __init__(self, code=None, *, options=()):
        self._library = compiler.build(code)

    def get_function(self, name):
        assert hasattr(self._library, f"launch_{name}")
        return RawKernel(self._library, name)


class RawKernel:
    def __init__(self, library, name):
        self._kernel = library, name

    def __call__(self, grid, block, args):
        assert all(type(part) is tuple for part in (grid, block, args))
        state.calls["kernel"] += 1
        arguments, stream = [_as_argument(value) for value in args], state.stream
        stream.queue.append(lambda: compiler.launch(*self._kernel, grid, block, state.order, arguments))


def _as_argument(value):
    if isinstance(value, ndarray):
        return "p", np.uintp(value.memory.ctypes.data).tobytes()
    if isinstance(value, np.ndarray):
        if value.size != 1:
            raise TypeError("only a NumPy array of one element can be passed to a kernel, by value")
        return "s", value.tobytes()
    scalar = np.asarray(value)  # Python's numbers become 64 bits wide.
    return {"u": "i"}.get(scalar.dtype.kind, scalar.dtype.kind), scalar.tobytes()


def getDeviceCount():
    return 1


cuda = SimpleNamespace(Stream=Stream, runtime=SimpleNamespace(getDeviceCount=getDeviceCount))
