"""Turning each kind of failure into a status and one text that names its cause."""

import logging
import re
import sqlite3
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from danser_tf.errors import DanserError
from danser_tf.server.events import ReusedId
from danser_tf.server.schemas import ListBody

SHOWN = 5  # of a request's faults
_FLAG = re.compile(rf"--({'|'.join(ListBody.model_fields)})\b")


def problem(status: int, text: str, headers: Mapping[str, str] | None = None) -> JSONResponse:
    """Return a refusal. Its text may quote a request, and that may hold half a surrogate pair."""
    return JSONResponse({"detail": text.encode(errors="replace").decode()}, status, headers)


def without_flags(message: str) -> str:
    """Return a message of the `Recommender` with `where` for `--where`, as a request has it."""
    return _FLAG.sub(r"`\1`", message)


def handle(app: FastAPI) -> None:
    """Have the application answer each foreseen failure with a `problem`."""

    @app.exception_handler(DanserError)
    async def refused(_: Request, error: DanserError) -> JSONResponse:
        return problem(409 if isinstance(error, ReusedId) else 422, without_flags(str(error)))

    @app.exception_handler(RequestValidationError)
    async def malformed(_: Request, error: RequestValidationError) -> JSONResponse:
        if isinstance(error.body, bytes):  # FastAPI parses only what is declared to be JSON
            return problem(415, "Send JSON, with the header `Content-Type: application/json`.")
        faults = error.errors()
        more = [f"There are {len(faults) - SHOWN:,} more faults."] if len(faults) > SHOWN else []
        return problem(422, " ".join([*map(_described, faults[:SHOWN]), *more]))

    @app.exception_handler(HTTPException)
    async def of_http(request: Request, error: HTTPException) -> JSONResponse:
        text = error.detail
        if text in ("Not Found", "Method Not Allowed"):
            text = f"There is no route {request.method} {request.scope['path']:.60}. See /docs."
        elif isinstance(error.__cause__, RecursionError):
            text = "The body is nested too deeply."
        elif isinstance(error.__cause__, UnicodeError):
            text = "The body is not UTF-8."
        elif isinstance(error.__cause__, ValueError):
            text = "The body has a number with too many digits."
        return problem(error.status_code, text, error.headers)

    @app.exception_handler(sqlite3.DatabaseError)
    async def unavailable(_: Request, error: sqlite3.DatabaseError) -> JSONResponse:
        text = f"The events file cannot be used: {error}."
        logging.getLogger(__name__).error(text)
        return problem(503, f"{text} Try again.", {"Retry-After": "1"})


def _described(fault: Mapping[str, Any]) -> str:
    """Return a fault that pydantic found, as in `[2].rating: Input should be a valid number.`"""
    source, *steps = fault["loc"]
    if fault["type"] == "json_invalid":
        return f"The body is not JSON: {fault['ctx']['error']} (character {steps[0]})."
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step:.60}" for step in steps)
    cause = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        cause = "this route has no such field"
    return f"{place.removeprefix('.') or source}: {cause}."
