"""What every request passes before its route: the token, the limit on bodies, and the metrics."""

import hmac
import logging
import time

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from danser_tf.server import limits
from danser_tf.server.metrics import Metrics
from danser_tf.server.problems import problem

OPEN_PATH = "/health"
_TOO_LARGE = f"The body is larger than the limit of {limits.BODY_BYTES:,} bytes."


class Gate:
    """ASGI middleware. It stands before the router, so that no route can forget the token."""

    def __init__(self, app: ASGIApp, token: str | None, metrics: Metrics) -> None:
        self._app, self._token, self._metrics = app, token, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, status, received = time.perf_counter(), 0, 0

        async def receive_within_limit() -> Message:
            """Count the bytes as they come, for a chunked body does not state its length."""
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limits.BODY_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            return message

        async def send_noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            answer = self._refusal(scope) or self._app
            await answer(scope, receive_within_limit, send_noting_status)
        except Exception:
            logging.getLogger(__name__).exception("A request to %s failed.", _route(scope))
            if not status:
                fault = problem(500, "The server has a bug. Its log has the details.")
                await fault(scope, receive, send_noting_status)
        self._metrics.requests.labels(_route(scope), status).inc()
        self._metrics.seconds.labels(_route(scope)).observe(time.perf_counter() - started)

    def _refusal(self, scope: Scope) -> ASGIApp | None:
        """Return the answer to a request that its headers alone rule out, or None."""
        headers = Headers(scope=scope)
        if self._token and scope["path"] != OPEN_PATH:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            matches = hmac.compare_digest(given.strip().encode(), self._token.encode())
            if scheme.lower() != "bearer" or not matches:
                text = "Send the server's token in the header `Authorization: Bearer TOKEN`."
                return problem(401, text, {"WWW-Authenticate": "Bearer"})
        if int(headers.get("content-length", 0)) > limits.BODY_BYTES:
            return problem(413, _TOO_LARGE)
        return None


def _route(scope: Scope) -> str:
    """Return the pattern of the request's route, which unlike its path holds no id."""
    return getattr(scope.get("route"), "path", "other")
