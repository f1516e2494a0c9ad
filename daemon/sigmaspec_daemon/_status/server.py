"""The routes, their parameters, and the headers that every answer carries."""

from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import to_json
from starlette.datastructures import QueryParams
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from sigmaspec import Event, SigmaspecError, check_exposure

from .._schema import opened
from . import queries

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
}
# Not left to mimetypes, which on Windows asks the registry and may call a script plain text.
_MEDIA = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class _Parameters(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _Spectrum(_Parameters):
    instrument: str


class _Trend(_Spectrum):
    seconds: float | None = Field(default=None, gt=0)
    product: str | None = None


class _Alarms(_Parameters):
    instrument: str | None = None
    limit: int = Field(default=50, ge=1, le=1000)


def application(database: Path, host: str, storage_alarm: Callable[[], Event | None]) -> ASGIApp:
    """Return the page and its API, for a server that listens on ``host``."""
    routes: dict[str, tuple[type[_Parameters], Callable[..., Any]]] = {
        "/api/instruments": (_Parameters, lambda db: queries.instruments(db, storage_alarm())),
        "/api/trend": (_Trend, queries.trend),
        "/api/spectrum": (_Spectrum, queries.spectrum),
        "/api/checks": (_Spectrum, queries.checks),
        "/api/alarms": (_Alarms, queries.alarms),
    }
    page = {
        "/" + file.name.removesuffix("index.html"): (file.read_bytes(), media)
        for file in (files(__package__) / "page").iterdir()
        if (media := _MEDIA.get(file.name.rpartition(".")[2]))
    }

    def answer(request: Request) -> Response:
        path = request.scope["path"]
        # Otherwise any web site could read the page, by pointing its own name at 127.0.0.1.
        if _is_loopback(host) and not _is_loopback(request.headers.get("host", "")):
            raise HTTPException(403, "the Host header is not this machine; ask for localhost")
        if request.method not in ("GET", "HEAD"):
            raise HTTPException(405, "the status page is read-only; use GET")
        if path in page:
            return Response(page[path][0], 200, _HEADERS, page[path][1])
        if path not in routes:
            raise HTTPException(404, f"there is no {path}; choose from /, {', '.join(routes)}")
        expected, query = routes[path]
        parameters = _parse(expected, request.query_params)
        with opened(database) as db:
            db.execute("BEGIN")
            content = query(db, **parameters)
        return _json(content, 200)

    # Requests are answered in turn on the server's one thread. However many people watch, the page
    # takes at most one processor, and no overlapping reads keep the write-ahead log from being
    # reused.
    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        try:
            response = answer(Request(scope))
        except HTTPException as error:
            response = _json({"error": error.detail}, error.status_code)
        except SigmaspecError as error:
            response = _json({"error": str(error)}, 503)
        await response(scope, receive, send)

    return serve


def _parse(expected: type[_Parameters], given: QueryParams) -> dict[str, Any]:
    try:
        return expected.model_validate(dict(given)).model_dump()
    except ValidationError as error:
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        known = ", ".join(expected.model_fields) or "none"
        problem = {
            "missing": "is missing; add it",
            "extra_forbidden": f"is not a parameter; this route takes {known}",
        }.get(first["type"], f"is {first['input']!r:.60}, but {first['msg']}")
        message = f"{first['loc'][0]} {problem.replace('but Input', 'but it')}"
        raise HTTPException(400, message) from error


def _json(content: Any, status: int) -> Response:
    return Response(to_json(content, inf_nan_mode="null"), status, _HEADERS, "application/json")


def _is_loopback(address: str) -> bool:
    """Say whether a host, which may have a port, is this machine."""
    try:
        bare = address.count(":") > 1 and "[" not in address
        name = address if bare else urlsplit(f"//{address}").hostname
        check_exposure(name or "", authenticated=False, allow_unauthenticated=False)
    except ValueError:
        return False
    return True
