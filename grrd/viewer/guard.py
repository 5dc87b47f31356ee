"""Keeps other sites' pages, and off loopback other people, away from the viewer."""

import hmac
import ipaddress
import re
from dataclasses import dataclass

from aiohttp import web
from aiohttp.typedefs import Handler

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}

_HOST = re.compile(r"(?:\[(?P<six>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::(?P<port>\d{1,5}))?")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True)
class Guard:
    names: frozenset[str]
    """What it may be called, beside loopback's names. Any other may be a stranger's, pointed here."""
    token: str | None

    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "").lower()
        if not (parts := _HOST.fullmatch(host)) or not self._is_own(parts["six"] or parts["name"]):
            raise web.HTTPForbidden(text="The viewer does not answer to this name. See --allow-host.")
        is_foreign = (
            request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and request.path != "/"
        )
        origin = request.headers.get("Origin", f"http://{host}").lower()
        if is_foreign or origin not in (f"http://{host}", f"https://{host}"):
            raise web.HTTPForbidden(text="Another site's page may not use the viewer.")
        if self.token is None:
            return await handler(request)

        cookie = f"grrd-{parts['port'] or 0}"  # Cookies know no ports, and a machine may have two viewers.
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        given = request.query.get("token") or bearer or request.cookies.get(cookie, "")
        if not hmac.compare_digest(given.encode(errors="replace"), self.token.encode()):
            raise web.HTTPUnauthorized(
                text="Open the address that `grrd view` printed, with its token.",
                headers={"WWW-Authenticate": "Bearer"},
            )
        response = await handler(request)
        if request.path == "/":
            response.set_cookie(cookie, self.token, httponly=True, samesite="Strict")
        return response

    def _is_own(self, name: str) -> bool:
        if is_loopback(name) or name in self.names:
            return True
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return False
        return self.token is not None
