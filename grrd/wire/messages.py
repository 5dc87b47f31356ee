"""Published messages: the topic, a zero byte, and one msgpack map. docs/protocol.md lists the keys."""

import math
import os
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, Literal, SupportsFloat

import msgpack
import numpy as np

from grrd.arrays import Array, Counts, Picture
from grrd.errors import GrrdError
from grrd.versions import as_version

VERSION = 1
MAX_MESSAGE_BYTES = 1 << 30

WireType = Literal["float16", "float32"]

# The brightest value goes just below 2^15, which leaves a half float 29 stops at full precision.
_TOP_EXPONENT = 15
_LOWEST_EXPONENT = -100
_DTYPES = "<f2", "<f4", "|u1", "<u2"
_LONGEST_TOPIC = 64
_LONGEST_FACTS = 1 << 13
_EMPTY_BINARY, _BINARY_32 = b"\xc4\0", 0xC6


def pack(fields: dict[str, Any]) -> bytes:
    # A file's name need not be valid UTF-8, but a msgpack string must be.
    return bytes(msgpack.packb(fields, default=_plain, unicode_errors="backslashreplace"))


def _plain(value: Any) -> object:
    """What programs work with, as msgpack's own types."""
    if hasattr(value, "tolist") and not isinstance(value, np.floating):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Sequence):
        return list(value)
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, SupportsFloat) and not isinstance(value, int | complex):
        return float(value)
    raise TypeError(f"{value!r:.80} is no number, text, list or map that a message can hold")


def unpack_map(packed: bytes | memoryview) -> dict[str, Any] | None:
    """None for anything but one map."""
    try:
        fields = msgpack.unpackb(packed)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        return None
    return fields if isinstance(fields, dict) else None


def decode(message: bytes | memoryview) -> dict[str, Any]:
    """The map of a published message."""
    fields = unpack_map(_body(message))
    if fields is None or (version := as_version(fields.get("v"))) is None:
        raise GrrdError("a message is not one of grrd's")
    if version > VERSION:
        raise GrrdError(f"the daemon sends version {version} of the messages; upgrade grrd to read them")
    return fields


def encode(topic: str, fields: dict[str, Any]) -> bytes:
    """The pixels go last and are copied once. msgpack would copy them into its buffer, and out again."""
    prefix, facts = f"{topic}\0".encode(), {"v": VERSION, **fields}
    if not isinstance(pixels := facts.get("data"), memoryview):
        return prefix + pack(facts)
    del facts["data"]
    header = pack(facts | {"data": b""}).removesuffix(_EMPTY_BINARY)
    return b"".join((prefix, header, struct.pack(">BI", _BINARY_32, pixels.nbytes), pixels))


def peek(message: memoryview) -> dict[str, Any]:
    """The keys before the pixels, unchecked, at no cost for those."""
    unpacker, facts = msgpack.Unpacker(read_size=_LONGEST_FACTS), {}
    unpacker.feed(_body(message)[:_LONGEST_FACTS])
    with suppress(ValueError, TypeError, OverflowError, msgpack.UnpackException):
        for _ in range(unpacker.read_map_header()):
            key = unpacker.unpack()
            facts[key] = unpacker.unpack()
    return facts


def _body(message: bytes | memoryview) -> memoryview:
    return memoryview(message)[bytes(message[:_LONGEST_TOPIC]).find(b"\0") + 1 :]


def picture_fields(picture: Picture, wire_type: WireType) -> dict[str, Any]:
    """The keys from which `data * scale` gives the picture back."""
    if wire_type == "float32":
        scale, data = 1.0, np.ascontiguousarray(picture, "<f4")
    else:
        # A power of two scales without rounding.
        scale = 2.0 ** max(math.frexp(float(picture.max()))[1] - _TOP_EXPONENT, _LOWEST_EXPONENT)
        data = _narrowed(np.multiply(picture, 1 / scale, dtype=np.float32, order="C"))
        if scale * 2**_TOP_EXPONENT > float(np.finfo(np.float32).max):
            data = np.minimum(data, np.float16(2**_TOP_EXPONENT - 16))  # Rounded up, it would be infinite.
    return _array_fields(data) | {"scale": scale}


def counts_fields(counts: Counts) -> dict[str, Any]:
    return _array_fields(np.ascontiguousarray(counts, counts.dtype.newbyteorder("<")))


def pixels_of(fields: dict[str, Any]) -> Array:
    """Float32 radiance, or a raw frame's counts."""
    try:
        if fields["dtype"] not in _DTYPES:
            raise ValueError(f"its dtype is {fields['dtype']!r}")
        data: Array = np.frombuffer(fields["data"], fields["dtype"]).reshape(fields["shape"])
        if data.ndim not in (2, 3):
            raise ValueError(f"its shape is {data.shape}")
        if "scale" not in fields:
            return data.copy()
        radiance = _widened(data) if fields["dtype"] == "<f2" else data.astype(np.float32)
        if not 0 < (scale := float(fields["scale"])) < 2.0**127:
            raise ValueError(f"its scale is {scale}")
        radiance *= scale
        return radiance
    except (KeyError, TypeError, ValueError) as error:
        raise GrrdError(f"a message holds no readable picture: {error}") from error


def _narrowed(singles: Array) -> Array:
    """The nearest half floats to values from 0 up, which it uses up. It is quicker than NumPy's cast."""
    singles *= 2.0 ** (15 - 127)
    bits = singles.view(np.uint32)
    bits += 1 << 12
    bits >>= 13
    return bits.astype("<u2").view("<f2")


def _widened(halves: Array) -> Array:
    """Exact for finite values from 0 up, and several times as fast as NumPy's cast."""
    singles: Array = np.left_shift(halves.view("<u2") & 0x7FFF, 13, dtype=np.uint32).view(np.float32)
    singles *= 2.0 ** (127 - 15)  # The two exponents' biases.
    return singles


def _array_fields(data: Array) -> dict[str, Any]:
    return {"shape": list(data.shape), "dtype": data.dtype.str, "data": data.data.cast("B")}
