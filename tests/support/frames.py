"""Waiting for a camera."""

import time

_PATIENCE = 30


def capture_until(camera, counts, condition):
    """Every frame that came before `condition(frames)` held."""
    frames, deadline = [], time.monotonic() + _PATIENCE
    while not condition(frames):
        assert time.monotonic() < deadline, camera.health
        if frame := camera.capture(counts):
            frames.append(frame)
    return frames


def next_frame(camera, counts):
    return capture_until(camera, counts, bool)[0]
