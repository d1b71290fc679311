"""The Litestar application, and what every request passes through on its way in."""

import asyncio
import logging
import math
import re
import time
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any
from urllib.parse import quote

import structlog
from litestar import Litestar, Router, asgi
from litestar.enums import ScopeType
from litestar.exceptions import HTTPException, NotFoundException
from litestar.handlers import ASGIRouteHandler
from litestar.types import Receive, Scope, Send

from domain.core.errors import Invalid, NotFound, Refusal, Unauthenticated, Unavailable
from domain.core.values import new_id
from interfaces.http.core.apis import ALLOCATIONS, Api, MethodNotAllowed, status_of
from interfaces.http.core.call import Services
from interfaces.http.core.endpoint import send_json, serve
from interfaces.http.core.routes import PATH_PARAMETER, WEBSOCKET, Route

log = structlog.get_logger()

#: Told of each finished request: its method, route path, status and seconds.
Observer = Callable[[str, str, int, float], None]

_REQUEST_ID = re.compile(r"[\w.:-]{1,128}", re.ASCII)


def _pattern(path: str) -> str:
    """Numbers the parameters, since Litestar confuses paths that differ only in their names."""
    numbers = count()
    return PATH_PARAMETER.sub(lambda _: f"{{p{next(numbers)}:str}}", path)


def _path_handler(pattern: str, routes: dict[str, Route], services: Services) -> ASGIRouteHandler:
    @asgi(pattern, copy_scope=False)
    async def handle(scope: Scope, receive: Receive, send: Send) -> None:
        state = scope["state"]
        method = scope["method"] if scope["type"] == ScopeType.HTTP else WEBSOCKET
        route = routes.get("GET" if method == "HEAD" else method)
        if route is None:
            state["response_headers"].append(("allow", ", ".join(routes)))
            raise MethodNotAllowed(f"this path takes {', '.join(routes)}, not {method}")
        state["route"] = route
        await serve(route, services, scope, receive, send)

    return handle


class HttpApp:
    """An ASGI application. It gives each request an id, words its errors, and can be drained."""

    def __init__(self, routes: Sequence[Route], services: Services, observe: Observer) -> None:
        by_pattern: dict[str, dict[str, Route]] = {}
        for route in routes:
            methods = by_pattern.setdefault(_pattern(route.path), {})
            if methods.setdefault(route.method, route) is not route:
                raise TypeError(f"two routes claim {route.method} {route.path}")
        handlers = [_path_handler(path, methods, services) for path, methods in by_pattern.items()]
        # As one router, since Litestar checks all its paths again for each thing that it is given.
        router = Router("/", route_handlers=handlers)
        self._litestar = Litestar([router], openapi_config=None, logging_config=None)
        apis = {route.api for route in routes}
        self._prefixes = sorted(((p, api) for api in apis for p in api.prefixes), key=_longest)
        self._observe = observe
        self._logs_requests = log.is_enabled_for(logging.DEBUG)
        self._in_flight = 0
        self._draining = asyncio.Event()

    async def drain(self, seconds: float) -> None:
        """Turns new requests away, ends open streams, and waits for the other requests."""
        self._draining.set()
        deadline = time.monotonic() + seconds
        while self._in_flight and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    async def __call__(self, scope: Any, receive: Receive, send: Send) -> None:
        started, status = time.perf_counter(), 0
        headers = {
            name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]
        }
        request_id = headers.get("x-request-id", "")
        if not _REQUEST_ID.fullmatch(request_id):
            request_id = new_id()
        structlog.contextvars.bind_contextvars(request_id=request_id)
        extra = [("x-request-id", request_id), ("x-content-type-options", "nosniff")]
        state = {
            "headers": headers,
            "request_id": request_id,
            "response_headers": extra,
            "draining": self._draining,
        }
        # Routing on the path as it was sent lets an id hold an escaped slash.
        raw_path: bytes = scope["raw_path"]
        path = raw_path.decode() if raw_path.isascii() else quote(raw_path, safe="/%")
        scope.update(state=state, path=path, app=self._litestar, litestar_app=self._litestar)

        is_unread = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"

        async def receive_noting_the_end() -> Any:
            nonlocal is_unread
            message: Any = await receive()
            is_unread = message.get("more_body", False)
            return message

        async def send_with_headers(message: Any) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                # Granian closes a connection over a body that is left unread, and does not say so.
                if is_unread or self._draining.is_set():
                    extra.append(("connection", "close"))
                added = [(name.encode(), value.encode("latin-1")) for name, value in extra]
                message["headers"] = [*message["headers"], *added]
            elif message["type"] == "websocket.accept":
                status = 101
            if scope["type"] == "websocket" and message["type"].startswith("http."):
                message["type"] = f"websocket.{message['type']}"  # The handshake is refused.
            await send(message)

        self._in_flight += 1
        try:
            await self._route(scope, receive_noting_the_end, send_with_headers)
        except Exception as error:
            await self._refuse(error, scope, None if status else send_with_headers)
        finally:
            self._in_flight -= 1
            route, seconds = scope["state"].get("route"), time.perf_counter() - started
            method, template = (route.method, route.path) if route else ("", "unmatched")
            self._observe(method, template, status, seconds)
            if self._logs_requests:
                log.debug("request", method=method, route=template, status=status, seconds=seconds)

    async def _route(self, scope: Any, receive: Receive, send: Send) -> None:
        if self._draining.is_set():
            raise Unavailable("the service is shutting down", retry_after_seconds=1)
        try:
            # Given a method, Litestar fails to find the path parameters of an ASGI handler.
            _, scope["route_handler"], _, scope["path_params"], _ = (
                self._litestar.asgi_router.handle_routing(scope["path"].rstrip("/") or "/", None)
            )
        except NotFoundException:
            raise NotFound("no such route") from None
        await scope["route_handler"].fn(scope, receive, send)

    async def _refuse(self, error: Exception, scope: Any, send: Send | None) -> None:
        """With no `send`, the response has begun, and all that is left is to break it off."""
        route: Route | None = scope["state"].get("route")
        if isinstance(error, HTTPException) and error.status_code < 500:
            error = Invalid(error.detail)
        if not isinstance(error, Refusal):
            log.error("request failed", route=route and route.path, exc_info=error)
            error = Refusal(
                f"internal error: see request {scope['state']['request_id']} in the log"
            )
        status, headers = status_of(error), scope["state"]["response_headers"]
        log.info("request refused", route=route and route.path, status=status)
        if send is None:
            return
        if error.retry_after_seconds is not None:
            headers.append(("retry-after", str(math.ceil(error.retry_after_seconds))))
        if isinstance(error, Unauthenticated):
            headers.append(("www-authenticate", 'Bearer realm="comptroller"'))
        api = route.api if route else self._api_of(scope["path"])
        await send_json(send, status, api.error_body(error, status), api.media_type)

    def _api_of(self, path: str) -> Api:
        owners = (api for prefix, api in self._prefixes if f"{path}/".startswith(f"{prefix}/"))
        return next(owners, ALLOCATIONS)


def _longest(entry: tuple[str, Api]) -> int:
    return -len(entry[0])
