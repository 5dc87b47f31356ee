"""How counts of 8 to 16 bits lie in words and in bytes."""

import numpy as np

from grrd.arrays import Array
from grrd.errors import InputError
from grrd.model.choices import RawFormat

_USUAL_BITS = 8, 10, 12, 14
_GLANCE = 997
_LEAST_CLIPPED = 16


def from_words(words: Array, bits: int, raw_format: RawFormat) -> Array:
    """Counts from 16-bit values, which hold them at their low end, or at their high end."""
    if raw_format in (RawFormat.LOW, RawFormat.LOW_BE) or bits == 16:
        return words
    is_high = fills_high_end(words.ravel()[::_GLANCE], bits) and fills_high_end(words, bits)
    if raw_format in (RawFormat.HIGH, RawFormat.HIGH_BE):
        if not is_high:
            raise InputError(f"its values are not {bits} bits at the high end of 16; see --raw-format")
    elif is_high and 0 < words.max() < 2**bits:
        raise InputError(
            f"its {bits} bits could lie at either end of the 16; say which with --raw-format low or high"
        )
    return words >> (16 - bits) if is_high else words


def check_depth(counts: Array, bits: int) -> None:
    """A frame of fewer bits would pass for a dim one, and its saturated samples for sound ones."""
    if bits == 8 or (top := int(counts.max())) == 2**bits - 1:
        return
    for fewer in (each for each in _USUAL_BITS if each < bits):
        for step in 1, 2 ** (bits - fewer):
            clipped = np.count_nonzero(counts == top) if top == (2**fewer - 1) * step else 0
            if clipped > _LEAST_CLIPPED + 10 * (clipped and np.count_nonzero(counts == top - step)):
                raise InputError(
                    f"it saturates at {top}, so it has {fewer} bits, but the calibration's sensor has {bits}"
                )


def frame_bytes(samples: int, bits: int) -> int:
    return -(-samples * bits // 8)


def unpacked(packed: Array, samples: int, bits: int) -> Array:
    """GenICam's formats such as BayerRG10p and 12p: one stream of bits, the lowest first."""
    groups = np.pad(packed, (0, -len(packed) % bits)).reshape(-1, bits)  # Each holds 8 samples.
    counts = np.empty((len(groups), 8), np.uint16)
    for place in range(8):
        first, shift = divmod(place * bits, 8)
        spread = range(first, first + frame_bytes(1, shift + bits))
        joined = np.bitwise_or.reduce(
            [groups[:, byte].astype(np.uint32) << 8 * (byte - first) for byte in spread]
        )
        counts[:, place] = joined >> shift & (2**bits - 1)
    return counts.reshape(-1)[:samples]


def fills_high_end(words: Array, bits: int) -> bool:
    """Shifted there, or stretched to 65535 as picture editors do."""
    if not (words & (2 ** (16 - bits) - 1)).any():
        return True
    return bool((np.abs(words - (words >> (16 - bits)) * (65535 / (2**bits - 1))) < 0.999).all())
