"""The viewer's life: listen, tell the address, and stop at a signal."""

import asyncio
import os
import re
import secrets
import signal
import socket

from aiohttp import web

from grrd.errors import GrrdError, InputError, reason
from grrd.viewer.guard import Guard, is_loopback
from grrd.viewer.link import Link
from grrd.viewer.routes import new_application

TOKEN_VARIABLE = "GRRD_VIEW_TOKEN"


def serve(link: Link, host: str, port: int, names: list[str]) -> None:
    host, token, machine = host.strip("[]"), os.environ.get(TOKEN_VARIABLE), socket.gethostname()
    if token is not None and not re.fullmatch(r"[\w.~-]{16,200}", token, re.ASCII):
        raise InputError(f"{TOKEN_VARIABLE}: must be 16 to 200 letters, digits or _.~-")
    # A further name means a proxy or the like, through which others can come.
    if names or not is_loopback(host):
        token, names = token or secrets.token_urlsafe(24), [*names, host, machine, f"{machine}.local"]
    application = new_application(link, Guard(frozenset(name.lower() for name in names), token))
    listener = _listen(host, port)
    shown = machine if host in ("", "0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    address = f"http://{shown}:{listener.getsockname()[1]}/{f'?token={token}' if token else ''}"
    asyncio.new_event_loop().run_until_complete(_serve_until_signal(application, listener, address))


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError) as error:
        cause = reason(error).partition(" (while")[0]
        raise GrrdError(f"cannot listen on {host} port {port}: {cause}; see --host and --port") from error


async def _serve_until_signal(application: web.Application, listener: socket.socket, address: str) -> None:
    stopping = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    # No access log, as an address may hold the token.
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.1, handler_cancellation=True)
    await runner.setup()
    await web.SockSite(runner, listener).start()
    print(f"The viewer is at {address}", flush=True)
    await stopping.wait()
    await runner.cleanup()
