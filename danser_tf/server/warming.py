"""Trying a run out and compiling its queries, before it takes traffic.

TensorFlow takes seconds to trace each kind of query, and other requests wait meanwhile.
"""

import contextlib
from typing import NamedTuple

from danser_tf import config
from danser_tf.errors import DanserError
from danser_tf.server import notices
from danser_tf.server.answering import Answering
from danser_tf.server.schemas import ListQuery, SimilarQuery, Who
from danser_tf.server.served import ServedRun


class Kind(NamedTuple):
    """What sets apart the requests that need different graphs."""

    route: str  # "recommend", "similar" or "predict"
    reasons: bool = False
    capped: bool = False  # by `at_most`


USUAL = (Kind("recommend", reasons=True), Kind("similar"), Kind("predict"))


class Warmer:
    """Prepares the first run for the usual requests, and later runs for those that have come."""

    def __init__(self, shortlist: int | None) -> None:
        self._shortlist = shortlist or config.SHORTLIST
        self._asked: dict[Kind, str | None] = {Kind("recommend"): None}  # with an `at_most` of each
        self._first = True

    def note(self, route: str, reasons: bool = False, at_most: str | None = None) -> None:
        """Remember that such a request has been answered."""
        self._asked[Kind(route, reasons, at_most is not None)] = at_most

    def prepare(self, run: ServedRun) -> None:
        """Ask the run once for each kind of request. One that cannot answer raises here."""
        kinds = self._asked | dict.fromkeys(USUAL if self._first else ())
        with notices.collecting():
            for kind, at_most in kinds.items():
                # A newer run may lack the column of a cap, and is no less sound for that.
                with contextlib.suppress(DanserError) if kind.capped else contextlib.nullcontext():
                    self._ask(run, kind, at_most)
        self._first = False

    def _ask(self, run: ServedRun, kind: Kind, at_most: str | None) -> None:
        answering = Answering(run, None, None)
        user, item = run.corpus.user_ids[0], run.corpus.item_ids[run.corpus.on_offer[1:].argmax()]
        if kind.route == "similar":
            answering.similar(SimilarQuery.model_construct(item=item, at_most=at_most))
            return
        # A stored user, one with a fresh row and a visitor are each scored in their own way.
        people: list[dict] = [{"user": user}, {"user": user, "basket": [item]}, {"basket": [item]}]
        scopes: list[dict] = [{"candidates": [item]}, {"shortlist": self._shortlist}]
        for who in people:
            if kind.route == "predict":
                answering.predict(Who.model_construct(**who), [item])
                continue
            options: dict = {"reasons": kind.reasons, "at_most": at_most, "include_seen": True}
            for scope in scopes:  # an exact list that is quick to make, and a shortlist
                answering.recommend(ListQuery.model_construct(**who, **options, **scope))
