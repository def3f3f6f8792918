"""Logs of events and of orders, in which a row says that something happened and rates nothing."""

import re

from danser_tf.reading import cells
from danser_tf.reading.columns import QUANTITY, plain
from danser_tf.reading.table import Table

_VERB = (
    "(page|detail)?view|pv|click|select|open|purchase|buy|order|transaction|like|play|watch|listen"
    "|read|fav(ou?rite)?|(begin)?checkout|(add(ed)?(to)?)?(cart|basket|wishlist)"
)
_OBJECT = "item|product|content"
# The event types that plainly show interest, as `plain` spells them: view_item, Product Viewed.
PLAIN_CLICK = re.compile(f"({_OBJECT})?({_VERB})(e?d|s)?({_OBJECT})?")
_MONEY = (
    "price|total|amount|revenue|cost|sales|spen[dt]|discount|tax|shipping|freight|profit|payment"
    "|(event|order|transaction|purchase|basket|cart|conversion|item|line)value"
)
_MONEY_OR_DATE = re.compile(
    rf"{_MONEY}|date|timestamp|\A(event|order)?(day|week|month|year|hour)\Z"
)
_RATING_WORD = re.compile("rating|score|star")


def has_quantity(table: Table) -> bool:
    """Return whether the rows' counts are quantities, as on the lines of an order."""
    if not table.has("count"):
        return False
    return bool(re.fullmatch(QUANTITY, plain(table.labels[table.place("count")])))


def is_order_export(table: Table) -> bool:
    """Return whether the rows are the lines of orders, with quantities and prices or dates."""
    return has_quantity(table) and any(is_money_or_date(table.labels[n]) for n in table.unused())


def is_activity(table: Table) -> bool:
    """Return whether the rows have event types or quantities.

    A column that is just called `type` may instead hold kinds of item, so its cells decide.
    """
    if has_quantity(table):
        return True
    if not table.has("event"):
        return False
    place = table.place("event")
    if table.stated("event") or plain(table.labels[place]) != "type":
        return True
    types = {plain(cells.spell(cell)) for cell in table.column(place).head(1000)}
    return table.decided_of(place).setdefault("events", any(map(PLAIN_CLICK.fullmatch, types)))


def is_money_or_date(name: str) -> bool:
    """Return whether a column's name says that its numbers are no ratings."""
    return bool(_MONEY_OR_DATE.search(plain(name))) and not _RATING_WORD.search(plain(name))


def set_value_aside(table: Table, task: str | None) -> None:
    """Take the role of rating from a column that does not rate the rows of a log of events.

    That is an event's or an order's `value` or `rate`, and a rating that only some events have.
    """
    if task == "rating" or not table.has("rating") or table.stated("rating"):
        return
    place, options = table.place("rating"), table.options
    aside = plain(table.labels[place]) in ("value", "rate") and is_activity(table)
    may_drop_unrated = task is None and (options.click_events or options.drop_events)
    if not aside and table.has("event") and not may_drop_unrated and is_activity(table):
        decided = table.decided_of(place)
        aside = decided.get("has_gaps") or bool(cells.blank(table.column(place)).any())
        decided["has_gaps"] = aside
    if aside:
        del table.roles["rating"]
