"""The preview as a multipart JPEG stream. A player cannot show a warning, so it is drawn into the picture."""

import asyncio
import io
from contextlib import suppress

import numpy as np
from aiohttp import web
from PIL import Image, ImageDraw, ImageFont

from grrd.files.encoding import as_jpeg
from grrd.viewer.freshness import Freshness
from grrd.viewer.link import Link, Message

CONTENT_TYPE = "multipart/x-mixed-replace; boundary=frame"

_REPEAT_PERIOD = 0.25
_WAIT_FOR_THE_FIRST = 3.0
"""A player keeps the size of the first picture, so that had better be a real one."""
_BLANK_SIZE = 400, 400


async def stream_previews(link: Link, response: web.StreamResponse) -> None:
    freshness, news = Freshness(), asyncio.Event()
    newest: Message = {}

    def take(frame: Message) -> None:
        newest.update(jpeg=frame["jpeg"], fault=frame.get("fault"))
        freshness.note(frame)
        news.set()

    with link.listening("preview", take), suppress(ConnectionError):
        patience = _WAIT_FOR_THE_FIRST
        while True:
            with suppress(asyncio.TimeoutError):
                await asyncio.wait_for(news.wait(), patience)
            is_fresh, jpeg = news.is_set() and freshness.seconds_left, newest.get("jpeg")
            news.clear()
            if not is_fresh or jpeg is None:
                jpeg = _marked(jpeg, "STALE" if jpeg else "NO SIGNAL", is_live=False)
            elif newest["fault"]:
                jpeg = _marked(jpeg, f"FAULT: {newest['fault']}"[:30], is_live=True)
            head = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % len(jpeg)
            await response.write(head + jpeg + b"\r\n")
            patience = freshness.seconds_left or _REPEAT_PERIOD


def _marked(jpeg: bytes | None, text: str, *, is_live: bool) -> bytes:
    image = Image.open(io.BytesIO(jpeg), formats=["JPEG"]) if jpeg else Image.new("RGB", _BLANK_SIZE)
    image = (image if is_live else image.convert("L").point(lambda value: value // 3)).convert("RGB")
    (width, height), draw = image.size, ImageDraw.Draw(image)
    band = max(height // 6, 8)
    top = 0 if is_live else (height - band) // 2
    draw.rectangle((0, top, width, top + band), fill=(200, 20, 20))
    font = ImageFont.load_default(max(min(0.6 * band, 1.5 * width / len(text)), 6))
    draw.text((width / 2, top + band / 2), " ".join(text.split()), fill="white", font=font, anchor="mm")
    return as_jpeg(np.asarray(image))
