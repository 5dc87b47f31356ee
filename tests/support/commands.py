"""The commands, as a user runs them."""

import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path

import msgpack
import numpy as np
import zmq

# Enough for a first start, which compiles the kernels.
PATIENCE = 180


def command_line(program, *arguments):
    return [str(Path(sys.executable).with_name(program)), *map(str, arguments)]


def run(program, *arguments, status=0, cwd=None):
    """Check the exit status, and give what was printed."""
    done = subprocess.run(
        command_line(program, *arguments), capture_output=True, text=True, timeout=PATIENCE, cwd=cwd
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout + done.stderr


def radiance(message):
    data = np.frombuffer(message["data"], message["dtype"]).reshape(message["shape"])
    return data.astype(np.float64) * message["scale"]


class RunningDaemon:
    def __init__(self, context, folder, arguments):
        self.publish, self.control = f"ipc://{folder}/publish", f"ipc://{folder}/control"
        self.context, self._subscriber = context, context.socket(zmq.SUB)
        self._subscriber.reconnect_ivl = 5
        self._subscriber.subscribe(b"hdr\0")
        self._subscriber.subscribe(b"status\0")
        self._subscriber.connect(self.publish)
        endpoints = "--publish", self.publish, "--control", self.control
        line = command_line("grrd", "run", "--backend=cpu", *endpoints, *arguments)
        self.process = subprocess.Popen(line, stderr=subprocess.PIPE, text=True)

    def receive(self, topic="hdr"):
        for _ in range(5 * PATIENCE):
            if self._subscriber.poll(200):
                (message,) = self._subscriber.recv_multipart()
                name, _, body = message.partition(b"\0")
                if name == topic.encode():
                    return msgpack.unpackb(body)
            else:
                assert self.process.poll() is None, self.process.stderr.read()
        raise AssertionError(f"no {topic} message came")

    def ask(self, *parts):
        with self.context.socket(zmq.REQ) as caller:
            caller.rcvtimeo, caller.linger = 1000 * PATIENCE, 0
            caller.connect(self.control)
            caller.send_multipart(
                [part if isinstance(part, bytes) else msgpack.packb(part) for part in parts]
            )
            return msgpack.unpackb(caller.recv())

    def set(self, **values):
        return self.ask({"cmd": "set", "values": values})

    def frame_after(self, **values):
        """The first one with these settings."""
        reply = self.set(**values)
        assert reply["ok"], reply
        while (message := self.receive())["seq"] < reply["seq"]:
            pass
        return message

    def ctl(self, *arguments, **options):
        return run("grrd", "ctl", "--control", self.control, *arguments, **options)

    def status_when(self, condition):
        """The first status that meets the condition."""
        deadline = time.monotonic() + PATIENCE
        while not condition(status := self.ask({"cmd": "status"})):
            assert time.monotonic() < deadline, status
            time.sleep(0.02)
        return status

    def fresh_frame(self):
        """One whose exposure began after this call."""
        now = time.time_ns()
        while (message := self.receive())["time_ns"] < now:
            pass
        return message

    def finish(self):
        """The exit status, and what was printed."""
        log = self.process.communicate(timeout=PATIENCE)[1]
        assert "Traceback" not in log
        return self.process.returncode, log


@contextmanager
def daemon(*arguments, sockets=None):
    """`sockets` is a folder for them, if another daemon is to follow at the same endpoints."""
    # pytest's folders can be too long for a socket's name.
    with nullcontext(sockets) if sockets else tempfile.TemporaryDirectory() as folder:
        context = zmq.Context()
        running = RunningDaemon(context, folder, arguments)
        with running.process:
            try:
                yield running
            finally:
                running.process.kill()
                context.destroy(linger=0)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        return placeholder.getsockname()[1]


@contextmanager
def viewer(publish, control, *arguments, port=0):
    """Gives the address that it prints."""
    line = command_line(
        "grrd", "view", "--connect", publish, "--control", control, "--port", port, *arguments
    )
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.terminate()
            log = process.communicate(timeout=PATIENCE)[1]
        assert (process.returncode, "Traceback" in log) == (0, False), log
