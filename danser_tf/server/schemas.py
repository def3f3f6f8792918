"""The forms of requests and answers. Pydantic checks them, and FastAPI describes them from this."""

import time
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WithJsonSchema,
    model_validator,
)

from danser_tf.server import limits


def _integer_as_text(value: Any) -> Any:
    if type(value) not in (str, int):
        raise ValueError("an id must be text or a whole number")
    return str(value)


def _one_line(text: str) -> str:
    if not text.strip():
        raise ValueError("it is blank")
    if any(character < " " for character in text):
        raise ValueError("it has a control character")
    return text


def _past(moment: datetime) -> datetime:
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    if not 0 <= moment.timestamp() <= time.time() + limits.FUTURE_SECONDS:
        raise ValueError("it must lie between 1970 and a day from now")
    return moment


Words = Annotated[str, Field(max_length=limits.ID_LENGTH), AfterValidator(_one_line)]
Conditions = Annotated[str, Field(max_length=limits.WHERE_LENGTH), AfterValidator(_one_line)]
Id = Annotated[
    Words,
    BeforeValidator(_integer_as_text),
    WithJsonSchema(
        {"anyOf": [{"type": "string", "maxLength": limits.ID_LENGTH}, {"type": "integer"}]}
    ),
]
Ids = Annotated[list[Id], Field(max_length=limits.IDS)]
Candidates = Annotated[list[Id], Field(max_length=limits.CANDIDATES)]
Rating = Annotated[
    float, Field(strict=True, allow_inf_nan=False, ge=-limits.RATING, le=limits.RATING)
]
Moment = Annotated[
    datetime,
    AfterValidator(_past),
    WithJsonSchema({"anyOf": [{"type": "string", "format": "date-time"}, {"type": "number"}]}),
]


class _Form(BaseModel):
    """A part of a request. A misspelt name is refused, and not passed over."""

    model_config = ConfigDict(extra="forbid")


class Who(_Form):
    """Whom an answer is for: a user, a visitor, or a user with more that is not to be stored."""

    user: Id | None = Field(None, description="A user's id. Their posted events count at once.")
    basket: Ids = Field(
        [], description="Items taken just now, oldest first: clicks, or else top ratings."
    )
    friends: Ids = Field([], description="Further users whom this one trusts.")


class Rater(Who):
    """The same in a body, which can also hold ratings."""

    ratings: dict[Id, Rating] = Field(
        {}, max_length=limits.IDS, description="Ratings by item, oldest first, before the basket."
    )


class Rules(_Form):
    """What a list may hold, and how it is shown."""

    k: int = Field(10, ge=1, le=limits.K, description="The length of the list.")
    candidates: Candidates | None = Field(None, description="Choose among these items only.")
    exclude: Ids = Field([], description="Never list these items.")
    where: Conditions | None = Field(
        None, description="Conditions on the item features, as in price<20,genre=Comedy|Drama."
    )
    at_most: Words | None = Field(None, description="A limit for each value, as in brand:2.")
    titles: bool = Field(False, description="Add each item's title, from the item features.")


class ListQuery(Rules, Who):
    """A request for one list."""

    shortlist: int | None = Field(
        None,
        ge=0,
        le=limits.SHORTLIST,
        description="Let a cheap score pick so many items for the model to order. 0 asks for an "
        "exact list. The default is the server's --shortlist.",
    )
    include_seen: bool = Field(False, description="Also list what the user has rated or clicked.")
    only: Literal["new", "again"] | None = Field(
        None, description="List only new items, or only those to take again."
    )
    reasons: bool = Field(
        False,
        description=f"Say why each item is listed. k is then {limits.K_WITH_REASONS} at most.",
    )
    verb: Words | None = Field(None, description="What a user did to an item, such as bought.")

    @model_validator(mode="after")
    def _few_reasons(self) -> Self:
        if self.reasons and self.k > limits.K_WITH_REASONS:
            raise ValueError(f"with reasons, k can be {limits.K_WITH_REASONS} at most")
        return self


class ListBody(ListQuery, Rater):
    """A request for one list. With no user and no rows, it gets the fallback list."""


class SimilarQuery(Rules):
    """A request for the items that go with one item."""

    item: Id = Field(description="The item to find others for.")


class PredictionQuery(Who):
    """A request for predictions."""

    item: Ids = Field(min_length=1, description="An item to score. Repeat it for more.")


class PredictionBody(Rater):
    """A request for predictions."""

    items: Ids = Field(min_length=1, description="The items to score.")


class Event(_Form):
    """A click or a rating, which has an `item`, or a link, which has a `friend`."""

    user: Id
    item: Id | None = None
    friend: Id | None = Field(None, description="The user whom `user` now trusts or follows.")
    rating: Rating | None = Field(
        None, description="A model of ratings needs it. To one of clicks, 0 is a non-click."
    )
    event: Words | None = Field(
        None, description="Its kind, such as view, read by the run's flags like --click_events."
    )
    timestamp: Moment | None = Field(
        None, description="ISO 8601 (UTC unless stated), or Unix seconds or ms. By default, now."
    )
    id: Id | None = Field(
        None, description="Your own id for it, unique for the user. It makes every retry safe."
    )

    @model_validator(mode="after")
    def _row_or_link(self) -> Self:
        if (self.item is None) == (self.friend is None):
            raise ValueError("an event needs either an item or a friend")
        if self.friend is not None and (self.rating is not None or self.event is not None):
            raise ValueError("a link has no rating and no event kind")
        return self


Events = Annotated[
    list[Event],
    Field(max_length=limits.EVENTS),
    BeforeValidator(lambda body: [body] if isinstance(body, dict) else body),
]


class _Answer(BaseModel):
    warnings: list[str] = Field([], description="What was passed over. It is absent if empty.")


class Listed(BaseModel):
    """One item of a list. It has only the fields that were asked for and that the model has."""

    item: str
    rank: int
    score: float
    title: str | None = None
    taken: bool | None = Field(None, description="Whether the user has taken it before.")
    friend: str | None = Field(None, description="The friend whose row raises the score most.")
    related_item: str | None = Field(None, description="The user's own item that raises it most.")
    related_title: str | None = None
    reason: str | None = Field(None, description="A sentence that can be shown to the user.")


class Similar(_Answer):
    """A list, best first."""

    items: list[Listed]


class Recommendations(Similar):
    """A list for a user or a visitor, best first."""

    fallback: bool = Field(description="Whether it is the list for someone wholly unknown.")


class Prediction(BaseModel):
    """A predicted rating, or the chance of a click or a like."""

    item: str
    prediction: float
    median: float | None = None
    std: float | None = None
    fallback: bool = Field(description="Whether the user or the item is unknown.")


class Predictions(_Answer):
    """A prediction for each item, in the order of the request."""

    items: list[Prediction]


class Receipt(_Answer):
    """What became of the posted events. The three counts add up to their number."""

    stored: int = Field(description="New events, which are now on disk.")
    duplicates: int = Field(description="Retries of events that were stored before.")
    discarded: int = Field(description="Events from before the deletion of a user they name.")


class Deletion(BaseModel):
    """What deleting a user has done."""

    removed: int = Field(description="Their events, and the links from and to them.")
    erased: bool = Field(
        description="Whether the bytes have left the file too. If another program was reading it, "
        "the server keeps trying."
    )


class RunSummary(BaseModel):
    """The run that is being served."""

    id: str = Field(description="A digest of the run's content, the same for any copy.")
    path: str = Field(description="Its folder, with links resolved.")
    loaded_at: datetime
    task: str
    users: int
    items: int
    updates: int = Field(description="How many updates it has had since it was trained.")


class Health(BaseModel):
    """Whether the server is ready, and what it serves."""

    status: Literal["loading", "ready"]
    run: RunSummary | None
    reload_error: str | None = Field(description="Why the run now at the path is not served.")


class Problem(BaseModel):
    """Why a request was refused."""

    detail: str
