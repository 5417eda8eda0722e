"""Keeps other web sites, open in the same browser, away from the monitor."""

import re
from collections.abc import Collection

from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp

_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Guard(BaseHTTPMiddleware):
    """Host stops a name that is made to resolve to this machine; Origin stops a foreign page."""

    def __init__(self, app: ASGIApp, hosts: Collection[str]) -> None:
        super().__init__(app)
        self._hosts = {name.lower().strip("[]") for name in (*_LOOPBACK_NAMES, *hosts)}

    async def dispatch(self, request: Request, call_next: RequestResponseEndpoint) -> Response:
        refusal = self._refusal(request)
        response = PlainTextResponse(refusal, 403) if refusal else await call_next(request)
        response.headers.update(_HEADERS)
        return response

    def _refusal(self, request: Request) -> str | None:
        host = request.headers.get("host", "").lower()
        # Any port will do, since an SSH tunnel may change it.
        if re.sub(r":\d+$", "", host).strip("[]") not in self._hosts:
            return "The monitor does not answer to this name. Start it with --allow-host NAME."
        origin = request.headers.get("origin")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            return "The monitor does not answer pages from other sites."
        # A foreign form can post text without asking first, but not JSON.
        content_type = request.headers.get("content-type", "").partition(";")[0].strip()
        if request.method == "POST" and content_type != "application/json":
            return "Send application/json."
        return None
