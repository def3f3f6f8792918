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


def set_value_aside(table: Table) -> None:
    """Do not take a `value` or a `rate` for the rating where it is that of an event or an order."""
    guessed = table.has("rating") and not table.stated("rating")
    vague = guessed and plain(table.labels[table.place("rating")]) in ("value", "rate")
    if vague and is_activity(table):
        del table.roles["rating"]
