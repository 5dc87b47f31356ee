"""The daemon's publisher, with a test deciding what goes out."""

import threading
import time
from contextlib import contextmanager

import zmq

from grrd.wire.messages import picture_fields
from grrd.wire.publisher import Publisher

FACTS = {
    "run": "first", "time_ns": 0, "t0": 1e-4, "line_time": 1e-5, "saturated": 0.05, "calibration": "id",
    "source": "stand-in", "preset": "live", "timings": {"solve": 0.1}, "period": 0.05, "fault": None,
}  # fmt: skip


class StandIn:
    def __init__(self, context, endpoint):
        self.publisher, self.seq = Publisher(context, endpoint, lossless=True), 0
        self.endpoint = self.publisher.endpoint

    def await_listeners(self, topic="hdr", present=True):
        while self.publisher.is_heard(topic) != present:
            assert self.publisher.socket.poll(30_000)
            self.publisher.note_subscriptions()

    def send(self, picture, **facts):
        self.publisher.send("hdr", FACTS | {"seq": self.seq} | picture_fields(picture, "float16") | facts)
        self.seq += 1

    @contextmanager
    def streaming(self, picture, status, **facts):
        done = threading.Event()

        def stream():
            while not done.wait(FACTS["period"]):
                self.send(picture, time_ns=time.time_ns(), **facts)
                self.publisher.send("status", status)

        (thread := threading.Thread(target=stream)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()


@contextmanager
def stand_in(folder):
    context = zmq.Context()
    try:
        yield StandIn(context, f"ipc://{folder}/publish")
    finally:
        context.destroy(linger=0)
