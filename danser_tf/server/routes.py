"""The HTTP application. A route checks its request, and hands the work to a thread."""

import collections
import functools
from collections.abc import Callable
from typing import Annotated, Any

import anyio
import prometheus_client
from fastapi import Body, Depends, FastAPI, HTTPException, Path, Query, Request, Response
from fastapi.responses import PlainTextResponse
from fastapi.security import HTTPBearer

import danser_tf
from danser_tf import machine
from danser_tf.errors import DanserError
from danser_tf.server import intake, notices, problems, schemas
from danser_tf.server.answering import Answering
from danser_tf.server.events import EventStore, Outcome
from danser_tf.server.gate import OPEN_PATH, Gate
from danser_tf.server.metrics import Metrics
from danser_tf.server.reloading import Reloader
from danser_tf.server.served import ServedRun

_REPEATABLE = ("basket", "friends", "candidates", "exclude")  # and `item`, for predictions
_REFUSALS: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": schemas.Problem, "description": "The request is at fault; `detail` says how."},
    503: {"model": schemas.Problem, "description": "The run or the events file is not ready."},
}

Answer = dict[str, Any]


def application(
    runs: Reloader,
    events: EventStore | None,
    metrics: Metrics,
    shortlist: int | None,
    token: str | None,
) -> FastAPI:
    """Return the application that serves whichever run the reloader holds."""
    app = FastAPI(
        title="danser serve",
        version=danser_tf.__version__,
        summary="Lists, similar items and predictions from a DANSER run, which follow events.",
        redoc_url=None,
        redirect_slashes=False,
    )
    app.add_middleware(Gate, token=token, metrics=metrics)
    problems.handle(app)
    # The gate checks the token. This dependency only tells OpenAPI of it.
    secured = [Depends(HTTPBearer(auto_error=False))] if token else []
    route = functools.partial(
        app.api_route,
        dependencies=[*secured, Depends(_check_query)],
        responses=_REFUSALS,
        response_model_exclude_unset=True,
    )
    # Writes have a thread of their own, so that a slow disk cannot hold up the lists.
    scoring, writing = anyio.CapacityLimiter(max(2, machine.cores())), anyio.CapacityLimiter(1)

    def served() -> ServedRun:
        if runs.run is None:
            raise HTTPException(503, "The run is still loading.", {"Retry-After": "1"})
        return runs.run

    def store() -> EventStore:
        if events is None:
            raise HTTPException(409, "This server keeps no events. Start it with --events=FILE.db.")
        return events

    async def answer(ask: Callable[[Answering], Answer]) -> Answer:
        return await _in_thread(lambda: ask(Answering(served(), events, shortlist)), scoring)

    async def listed(asked: schemas.ListQuery) -> Answer:
        result = await answer(lambda answering: answering.recommend(asked))
        runs.warmer.note("recommend", asked.reasons, asked.at_most)
        metrics.fallbacks.inc(result["fallback"])
        return result

    async def alike(asked: schemas.SimilarQuery) -> Answer:
        result = await answer(lambda answering: answering.similar(asked))
        runs.warmer.note("similar", at_most=asked.at_most)
        return result

    async def predicted(who: schemas.Who, items: list[str]) -> Answer:
        result = await answer(lambda answering: answering.predict(who, items))
        runs.warmer.note("predict")
        return result

    @route("/recommend", methods=["GET"], response_model=schemas.Recommendations)
    async def recommend(asked: Annotated[schemas.ListQuery, Query()]) -> Answer:
        """List the best items for a user, a basket, or both. Repeat a name to give several ids."""
        _check_someone(asked)
        return await listed(asked)

    @route("/recommend", methods=["POST"], response_model=schemas.Recommendations)
    async def recommend_from_body(asked: schemas.ListBody) -> Answer:
        """List the best items, for a request with ratings or many ids. Nothing is stored."""
        return await listed(asked)

    @route("/similar", methods=["GET"], response_model=schemas.Similar)
    async def similar(asked: Annotated[schemas.SimilarQuery, Query()]) -> Answer:
        """List the items that go best with one item. An unknown item gets a 404."""
        return await alike(asked)

    @route("/similar", methods=["POST"], response_model=schemas.Similar)
    async def similar_from_body(asked: schemas.SimilarQuery) -> Answer:
        """List the items that go best with one item, for a request with many ids."""
        return await alike(asked)

    @route("/predict", methods=["GET"], response_model=schemas.Predictions)
    async def predict(asked: Annotated[schemas.PredictionQuery, Query()]) -> Answer:
        """Predict a user's rating of each item, or the chance of a click or a like."""
        _check_someone(asked)
        return await predicted(asked, asked.item)

    @route("/predict", methods=["POST"], response_model=schemas.Predictions)
    async def predict_from_body(asked: schemas.PredictionBody) -> Answer:
        """Predict, for a request with ratings or many ids. Nothing is stored."""
        return await predicted(asked, asked.items)

    @route("/events", methods=["POST"], response_model=schemas.Receipt)
    async def post_events(posted: Annotated[schemas.Events, Body()]) -> Answer:
        """Store clicks, ratings and links: all of them, or none if one is at fault."""
        outcome = await _in_thread(
            lambda: store().add(intake.checked(served(), posted))._asdict(), writing
        )
        for name in Outcome._fields:
            metrics.events.labels(name).inc(outcome[name])
        return outcome

    @route("/users/{user:path}", methods=["DELETE"], response_model=schemas.Deletion)
    async def delete_user(user: Annotated[schemas.Id, Path()]) -> Answer:
        """Delete a user from all answers and from the events file, and from the next update."""

        def delete() -> Answer:
            return {"removed": store().delete(served().spellings(user)), "erased": store().erase()}

        result = await _in_thread(delete, writing)
        metrics.deletions.inc()
        return result

    @app.get(OPEN_PATH, responses={503: {"model": schemas.Health, "description": "Not ready."}})
    async def health(response: Response) -> schemas.Health:
        """Say whether the server is ready, and which run it serves. This needs no token."""
        if runs.run is None:
            response.status_code = 503
            return schemas.Health(status="loading", run=None, reload_error=None)
        return schemas.Health(status="ready", run=runs.run.summary, reload_error=runs.error)

    @app.get("/metrics", dependencies=secured, response_class=PlainTextResponse)
    async def prometheus_metrics() -> Response:
        """Give the server's counters in Prometheus's text format."""
        text = prometheus_client.generate_latest(metrics.registry)
        return Response(text, media_type=prometheus_client.CONTENT_TYPE_LATEST)

    return app


async def _in_thread(work: Callable[[], Answer], limiter: anyio.CapacityLimiter) -> Answer:
    """Return the result of `work` from one of the limiter's threads, with its warnings if any."""

    def with_warnings() -> Answer:
        with notices.collecting() as warned:
            result = work()
        return (
            result | {"warnings": list(map(problems.without_flags, warned))} if warned else result
        )

    return await anyio.to_thread.run_sync(with_warnings, limiter=limiter)


async def _check_query(request: Request) -> None:
    """Refuse the parts of a query string that would otherwise be passed over."""
    counts = collections.Counter(name for name, _ in request.query_params.multi_items())
    for name, count in counts.items():
        if request.method != "GET":
            raise DanserError(f"{name:.60}: a {request.method} request takes no query string.")
        is_list = name in _REPEATABLE or (name, request.scope["path"]) == ("item", "/predict")
        if count > 1 and not is_list:
            raise DanserError(f"{name:.60}: give it only once.")


def _check_someone(asked: schemas.Who) -> None:
    if asked.user is None and not (asked.basket or asked.friends):
        raise DanserError("Give a user, or a visitor's basket or friends.")
