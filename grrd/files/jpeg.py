"""Pictures for a display, compressed in memory."""

import io

from PIL import Image

from grrd.arrays import Array


def as_jpeg(shown: Array) -> bytes:
    """Colour keeps its full resolution, as the pictures are small and get enlarged."""
    stream = io.BytesIO()
    Image.fromarray(shown).save(stream, "JPEG", quality=90, subsampling=0)
    return stream.getvalue()
