"""Published messages: the topic, a zero byte, and one msgpack map. docs/protocol.md lists the keys."""

import math
from typing import Any, Literal

import msgpack
import numpy as np

from grrd.arrays import Picture

VERSION = 1

WireType = Literal["float16", "float32"]

# The brightest value goes just below 2^15, which leaves a half float 29 stops at full precision.
_TOP_EXPONENT = 15
_LOWEST_EXPONENT = -100


def pack(fields: dict[str, Any]) -> bytes:
    # A file's name need not be valid UTF-8, but a msgpack string must be.
    return bytes(msgpack.packb(fields, unicode_errors="backslashreplace"))


def encode(topic: str, fields: dict[str, Any]) -> bytes:
    return topic.encode() + b"\0" + pack({"v": VERSION, **fields})


def picture_fields(picture: Picture, wire_type: WireType) -> dict[str, Any]:
    """The keys from which `data * scale` gives the picture back."""
    if wire_type == "float32":
        scale, data = 1.0, np.ascontiguousarray(picture, "<f4")
    else:
        # A power of two scales without rounding.
        scale = 2.0 ** max(math.frexp(float(picture.max()))[1] - _TOP_EXPONENT, _LOWEST_EXPONENT)
        data = np.multiply(picture, 1 / scale, out=np.empty(picture.shape, "<f2"), casting="same_kind")
    return {"shape": list(data.shape), "dtype": data.dtype.str, "scale": scale, "data": data.data.cast("B")}
