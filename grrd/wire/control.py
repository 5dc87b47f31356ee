"""The control socket: one msgpack map in, and one out."""

from collections.abc import Callable, Mapping
from typing import Any

import msgpack
import zmq

from grrd.errors import GrrdError, InputError
from grrd.wire.endpoints import bind
from grrd.wire.messages import pack

MAX_REQUEST_BYTES = 1 << 16
# ZeroMQ hangs up on a larger message before it takes up memory, so that one gets no answer.
_MAX_RECEIVED_BYTES = 1 << 24

Command = Callable[[dict[str, Any]], dict[str, Any]]
"""From a request's other keys to those of the result."""


class ControlServer:
    def __init__(
        self, context: "zmq.Context[zmq.Socket[bytes]]", endpoint: str, commands: Mapping[str, Command]
    ) -> None:
        self.socket = context.socket(zmq.ROUTER)
        self.socket.maxmsgsize, self.socket.rcvhwm, self.socket.linger = _MAX_RECEIVED_BYTES, 4, 0
        self.endpoint = bind(self.socket, endpoint, "control")
        self._commands = commands

    def answer(self) -> None:
        """Reply to the request that is waiting."""
        parts = self.socket.recv_multipart()
        # A REQ socket ends its envelope with an empty part; other peers send none.
        body = parts.index(b"") + 1 if b"" in parts else 1
        try:
            reply = {"ok": True, **self._carry_out(parts[body:])}
        except GrrdError as error:
            reply = {"ok": False, "error": str(error)}
        self.socket.send_multipart([*parts[:body], pack(reply)])

    def _carry_out(self, parts: list[bytes]) -> dict[str, Any]:
        if len(parts) != 1 or len(parts[0]) > MAX_REQUEST_BYTES:
            raise InputError(f"a request is one part of at most {MAX_REQUEST_BYTES} bytes")
        try:
            request = msgpack.unpackb(parts[0])
        except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
            request = None
        if not isinstance(request, dict):
            raise InputError('a request is one msgpack map, such as {"cmd": "status"}')
        name = request.pop("cmd", None)
        if not isinstance(name, str) or name not in self._commands:
            raise InputError(f"cmd must be one of: {', '.join(self._commands)}")
        return self._commands[name](request)


def ask(
    context: "zmq.Context[zmq.Socket[bytes]]", endpoint: str, request: dict[str, Any], timeout: float
) -> dict[str, Any]:
    with context.socket(zmq.REQ) as socket:
        socket.linger, socket.ipv6 = 0, endpoint.startswith("tcp://[")
        socket.rcvtimeo = socket.sndtimeo = round(1000 * timeout)
        try:
            socket.connect(endpoint)
            socket.send(pack(request))
            return dict(msgpack.unpackb(socket.recv()))
        except (zmq.ZMQError, ValueError, TypeError) as error:
            raise GrrdError(f"no grrd daemon answers on {endpoint}") from error
