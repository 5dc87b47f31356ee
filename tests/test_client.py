"""The public Python interface."""

import asyncio
import inspect
import subprocess
import sys
import time

import numpy as np
import pytest

import grrd
from grrd import GrrdError, request, subscribe
from tests.support import heads
from tests.support.commands import PATIENCE, daemon
from tests.support.stand_in import stand_in

PICTURE = np.logspace(-3, 6, 24, dtype=np.float32).reshape(2, 4, 3)


def test_the_public_surface_is_the_one_that_was_promised():
    assert dir(grrd) == ["Frame", "GrrdError", "Subscriber", "__version__", "request", "subscribe"]
    assert list(inspect.signature(subscribe).parameters) == [
        "endpoint",
        "topic",
        "every_frame",
        "timeout",
        "key",
    ]
    assert list(inspect.signature(request).parameters) == ["message", "endpoint", "timeout", "key"]


def test_importing_it_loads_nothing_heavy():
    heavy = {"numba", "cupy", "vmbpy", "scipy", "pydantic", "OpenImageIO", "h5py", "aiohttp", "PIL"}
    check = "import sys; from grrd import subscribe, request; subscribe; print(*sys.modules)"
    assert not heavy & set(subprocess.check_output([sys.executable, "-c", check], text=True).split())


def test_a_slow_reader_gets_the_newest_frame_and_is_told_what_it_missed(sockets):
    with stand_in(sockets) as source, subscribe(source.endpoint, timeout=PATIENCE) as frames:
        source.await_listeners()
        source.send(PICTURE)
        first = frames.receive()
        for _ in range(20):
            source.send(PICTURE)
        time.sleep(1)
        second = frames.receive()
    np.testing.assert_allclose(first, PICTURE, rtol=1e-3)
    assert (first.pixels.dtype, first.pixels.flags.writeable, first.t0) == (np.float32, True, 1e-4)
    assert (first.dropped, second.seq, second.dropped, frames.dropped) == (0, 20, 19, 19)


def test_every_frame_comes_in_order_also_through_asyncio(sockets):
    async def read(frames):
        with pytest.raises(TimeoutError, match="no hdr frame came from ipc://"):
            await frames.receive_async(0.01)
        asyncio.get_running_loop().call_later(0.05, lambda: [source.send(PICTURE) for _ in range(30)])
        numbers = []
        async for frame in frames:
            numbers.append(frame.seq)
            if frame.seq == 29:
                frames.close()
        return numbers

    with (
        stand_in(sockets) as source,
        subscribe(source.endpoint, every_frame=True, timeout=PATIENCE) as frames,
    ):
        source.await_listeners()
        assert asyncio.run(read(frames)) == list(range(30))


@pytest.mark.parametrize("every_frame", [False, True])
def test_it_outlives_a_timeout_and_a_restart(sockets, every_frame):
    with subscribe(f"ipc://{sockets}/publish", every_frame=every_frame, timeout=0.01) as frames:
        with pytest.raises(TimeoutError):
            next(frames)
        seen = []
        for run in "first", "second":
            with stand_in(sockets) as source:
                while not source.publisher.socket.poll(0):
                    with pytest.raises(TimeoutError):
                        frames.receive()  # ZeroMQ subscribes anew only inside a call.
                source.send(PICTURE, run=run, seq=5 if run == "first" else 2)
                frame = frames.receive(PATIENCE)
                seen.append((frame.run, frame.restarted, frame.dropped))
    assert seen == [("first", False, 0), ("second", True, 2)]


@pytest.mark.parametrize(
    ("facts", "cause"),
    [({"v": 2}, "upgrade grrd"), ({"shape": [9, 9, 3]}, "no readable"), ({"dtype": "O"}, "dtype")],
)
def test_a_message_that_it_cannot_read_is_an_error_and_the_next_one_is_read(sockets, facts, cause):
    with (
        stand_in(sockets) as source,
        subscribe(source.endpoint, every_frame=True, timeout=PATIENCE) as frames,
    ):
        source.await_listeners()
        source.send(PICTURE, **facts)
        source.send(PICTURE, added_later=1)
        with pytest.raises(GrrdError, match=cause):
            frames.receive()
        assert frames.receive().metadata["added_later"] == 1


@pytest.mark.parametrize(
    "wrong", [{"endpoint": "5570"}, {"topic": "status"}, {"timeout": -1}, {"key": "absent"}]
)
def test_wrong_arguments_are_refused(sockets, wrong):
    with pytest.raises(GrrdError, match=str(*wrong.values())):
        subscribe(**{"endpoint": f"ipc://{sockets}/publish"} | wrong)


def test_a_topic_is_wanted_only_while_someone_listens(sockets):
    with stand_in(sockets) as source:
        with subscribe(source.endpoint, topic="raw"):
            source.await_listeners("raw")
            assert not source.publisher.is_heard("preview")
        source.await_listeners("raw", present=False)


def test_raw_and_preview_show_the_same_frame(replay, tmp_path):
    with daemon(*replay[0], "--fps=20", "--turns=1") as running:
        raw, preview = (
            subscribe(running.publish, topic=topic).receive(PATIENCE) for topic in ("raw", "preview")
        )
        with pytest.raises(GrrdError, match="smoothing"):
            request({"cmd": "set", "values": {"smoothing": 0}}, running.control)
    np.testing.assert_array_equal(raw.pixels, np.load(tmp_path / raw.source), strict=True)
    assert (raw.metadata["cfa"], preview.pixels.dtype) == ("rggb", np.uint8)
    truth = np.rot90(replay[1][preview.source], -1)
    assert np.corrcoef(preview.pixels[..., 1].ravel(), np.log(truth[..., 1]).ravel())[0, 1] > 0.95
    assert preview.calibration == heads.head()[1].id
    assert 0 < preview.age < PATIENCE
