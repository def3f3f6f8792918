"""The flags that describe a visit that the model has not been given."""

from typing import Any

from danser_tf.cli.flags import Flags
from danser_tf.errors import DanserError


def define(flags: Flags) -> None:
    flags.add("rated", list, "A visitor's ITEM=RATING entries, oldest first; for a click, ITEM.")
    flags.add("friends", list, "The users whom a visitor trusts.")


def asked(flags: Flags) -> bool:
    return flags.rated is not None or flags.friends is not None


def describe(flags: Flags, task: str, repeats: bool = False) -> dict[str, Any]:
    """The `ratings` and `friends` of a request."""
    rows = []
    for entry in flags.rated or ():
        item, mark, value = entry.rpartition("=")
        if task == "click" and not (mark and value in ("0", "1")):
            item, mark, value = entry, "=", "1"
        try:
            rating = float(value if mark else "")
        except ValueError:
            raise DanserError(f"--rated takes entries like dune=4.5; got {entry!r}.") from None
        rows.append((item, rating))
    ratings: Any = {}
    for item, rating in rows:
        ratings.pop(item, None)  # rated again, it counts as recent
        ratings[item] = rating
    if repeats and all(rating for _, rating in rows):
        ratings = [item for item, _ in rows]
    return {"ratings": ratings, "friends": flags.friends or ()}
