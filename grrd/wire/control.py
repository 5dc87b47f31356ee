"""The control socket: one msgpack map in, and one out."""

import logging
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import zmq

from grrd.errors import GrrdError, InputError, NoAnswer, reason
from grrd.wire.endpoints import bind, connect
from grrd.wire.keys import ClientKey, ServerKeys
from grrd.wire.messages import MAX_MESSAGE_BYTES, pack, unpack_map

MAX_REQUEST_BYTES = 1 << 16
# ZeroMQ hangs up on a larger message before it takes up memory, so that one gets no answer.
_MAX_RECEIVED_BYTES = 1 << 24
_STATUS = {"cmd": "status"}

Result = dict[str, Any]
Command = Callable[[dict[str, Any]], "Result | Future[Result]"]
"""From a request's other keys to those of the result, at once or later."""

log = logging.getLogger(__name__)


class ControlServer:
    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        endpoint: str,
        commands: Mapping[str, Command],
        keys: ServerKeys | None = None,
    ) -> None:
        self.socket = context.socket(zmq.ROUTER)
        self.socket.maxmsgsize, self.socket.linger = _MAX_RECEIVED_BYTES, 0
        self.socket.rcvhwm, self.socket.sndhwm = 4, 16
        self.endpoint = bind(self.socket, endpoint, "control", keys)
        self._commands = commands
        self._owed: list[tuple[list[bytes], Future[Result]]] = []

    def take_request(self) -> None:
        parts = self.socket.recv_multipart()
        # A REQ socket ends its envelope with an empty part; other peers send none.
        body = parts.index(b"") + 1 if b"" in parts else 1
        outcome: Future[Result] = Future()
        try:
            if isinstance(result := self._carry_out(parts[body:]), Future):
                outcome = result
            else:
                outcome.set_result(result)
        except Exception as error:  # Whatever a request holds, the stream goes on.
            outcome.set_exception(error)
        self._owed.append((parts[:body], outcome))

    def send_replies(self) -> None:
        for owed in [owed for owed in self._owed if owed[1].done()]:
            self._owed.remove(owed)
            self.socket.send_multipart([*owed[0], _reply(owed[1])])

    def _carry_out(self, parts: list[bytes]) -> "Result | Future[Result]":
        if len(parts) != 1 or len(parts[0]) > MAX_REQUEST_BYTES:
            raise InputError(f"a request is one part of at most {MAX_REQUEST_BYTES} bytes")
        if (request := unpack_map(parts[0])) is None:
            raise InputError('a request is one msgpack map, such as {"cmd": "status"}')
        name = request.pop("cmd", None)
        if not isinstance(name, str) or name not in self._commands:
            raise InputError(f"cmd must be one of: {', '.join(self._commands)}")
        return self._commands[name](request)


def _reply(outcome: "Future[Result]") -> bytes:
    try:
        return pack({"ok": True, **outcome.result()})
    except Exception as error:
        if not isinstance(error, GrrdError):
            log.error("A command failed: %s: %s", type(error).__name__, reason(error))
        cause = "request" if isinstance(error, InputError) else "daemon"
        return pack({"ok": False, "error": reason(error), "cause": cause})


def ask(
    context: "zmq.Context[zmq.Socket[bytes]]",
    endpoint: str,
    request: dict[str, Any],
    timeout: float,
    key: ClientKey | None = None,
) -> dict[str, Any]:
    """Waits for a slow command as long as the same daemon answers `status` within `timeout`."""
    try:
        message = pack(request)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the request cannot be sent: {error}") from error
    if len(message) > MAX_REQUEST_BYTES:
        raise InputError(f"the request is larger than the limit of {MAX_REQUEST_BYTES} bytes")

    def run() -> object:
        return ask(context, endpoint, _STATUS, timeout, key).get("run")

    # Asked first, so that a frozen daemon does not carry out later what was reported as failed.
    is_status, milliseconds = request == _STATUS, math.ceil(1000 * timeout)
    first_run = None if is_status else run()
    with context.socket(zmq.REQ) as socket:
        socket.sndtimeo, socket.maxmsgsize = milliseconds, MAX_MESSAGE_BYTES
        connect(socket, endpoint, key)
        with suppress(zmq.Again):
            socket.send(message)
            while not socket.poll(milliseconds):
                if is_status:
                    break
                if run() != first_run:
                    raise GrrdError(f"the daemon on {endpoint} restarted before it answered")
            else:
                if (reply := unpack_map(socket.recv())) is not None:
                    return reply
    advice = "is it running, and does it allow this key?" if key else "is it running, or does it need a key?"
    raise NoAnswer(f"no grrd daemon answers on {endpoint} within {timeout:g} s; {advice}")
