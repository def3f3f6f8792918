"""Which column is which: by its usual names, or as the user says."""

import re
from typing import NamedTuple

from danser_tf.errors import DanserError
from danser_tf.reading.errors import NeedsFlags

_PERSON = "customer|reviewer|member|visitor|account|client|person|profile|consumer|reader|buyer"
_THING = "movie|product|artist|book|song|track|business|article|game|film|video|anime|news|venue"
TIMES = """(unix|event)?timestamp(s|ms|utc)?|unix(review)?time|ts|epoch
    (event|review|rating|creation)?(date|time|datetime)|(created|rated)(at|on)?|since|when"""
QUANTITY = "(line)?(items?|products?|order)?(quantity|qty)(ordered|purchased|sold)?"
VISIT = """visit_id  visit  session_id  session
    (ga|user|web|browser|client|amplitude|domain)?(session|sess|visit)(_id|key|token|uuid|guid|hash)
    (ga|user|web|browser)session|sid"""
ORDER = """order(_id|number|nr|key)  (basket|cart|invoice|receipt)(_id|number|nr|key|token)?
    (transaction|checkout)(_id|number|nr|key)?"""
_ABOUT_A_PERSON = (  # such a column may be the user's, although it has none of the usual names
    f".*(user|cust|shopper|player|listener|{_PERSON})"
    "(.*(id|name|hash|token|key|number|email)|no|nr|code|ref|login|handle|phone)?"
)


class Layout(NamedTuple):
    """A kind of table. `roles` gives each role's usual names as patterns, the surest first."""

    title: str
    prefix: str  # of this table's flags
    ids: tuple[str, ...]
    roles: dict[str, str]
    optional_ids: tuple[str, ...] = ()  # roles that hold ids too, if the table has them

    @property
    def describes(self) -> bool:
        """Whether the table has one id a row, and says what that is."""
        return len(self.ids) == 1


_RATINGS = {
    "user": f"""user_id|uid  users?  ({_PERSON})_id  {_PERSON}|username|author(_id)?
        (cust|shopper|player|listener|steam|userpseudo)_id|(review)?profilename
        (user|customer|buyer|billing|contact)?email(address)?|(anonymous|distinct)_id
        (user|{_PERSON})(number|nr|code|key|userid|uniqueid)|emailbilling""",
    "item": f"""item_id|iid  items?  ({_THING})_id|asin|isbn|sku  {_THING}  (item)?title
        parentasin|stockcode|(recipe|app|gmap|location|loc|place|poi|(beer)?beer|tra|content)_id
        (product|item|artist|track)(code|name|ids)|artname
        (lineitem|item|product|variant)sku  lineitem(name|title)
        (item|{_THING})(number|nr|key)""",
    "rating": f"""(user|star|{_THING})?ratings?  stars?|score|overall  value|rate|grade|vote
        review(overall|score)""",
    "label": "label|(is)?(click|clicked|like|liked)",
    "timestamp": f"""{TIMES}  (order|purchase|invoice|click|visit|checkin|play)(date|time(stamp)?)
        (ordered|purchased|clicked|played|occurred)(at|on)|utctime(stamp)?|tdat|dateadded|timems
        (paid|processed|sent|received)at|(transaction|sale|created)date|datecreated
        (order(purchase|created|placed)|transaction)(at|time(stamp)?)""",
    "count": f"""clicks|views|plays|(play|click|view|listen)?count|weight
        (n|num)?(visits|listens|plays|clicks|views|checkins|purchases)|visitcount|quantity|qty
        {QUANTITY}|numrepeat""",
    "event": "event(type|name)?  (action|behaviou?r|interaction|activity)(type)?  type",
    "weight": "(event|sample|row)weight",  # one that is just called `weight` is found as a count
}
_LINKS = {
    "user": f"""(trust[oe]r|follower)(user)?(_id)?|user(_id)?[1a](_id)?  user(_id)?|uid
        (source|src|from)(user|node)?(_id)?  ({_PERSON})(_id)?|username|(node|id|uid)1  start_id""",
    # Beside a follower, the user is the one who is followed.
    "friend": """(friend|trustee|followee)(user)?(_id)?|user(_id)?[2b](_id)?|fid|(node|id|uid)2
        (trusted|followed|following|target|dst|to)(user|node)?(_id)?  user(_id)?|uid
        friends|friend(ids|s?list)|followees|end_id""",
    "weight": "trust(value|score)?|sign|polarity  weight|value|strength|rating|score|label",
    "timestamp": TIMES,
}
RATINGS = Layout("Ratings", "", ("user", "item"), _RATINGS)
PAIRS = RATINGS._replace(title="Pairs", roles={role: RATINGS.roles[role] for role in RATINGS.ids})
VISITS = Layout(
    "Visits", "", ("visit", "item"), {"visit": f"{VISIT} {ORDER}"} | _RATINGS, ("user",)
)
LINKS = Layout("Links", "social_", ("user", "friend"), _LINKS)
_DESCRIBED = {
    "item": f"item_id|iid  items?  id  ({_THING})_id|asin|isbn|sku  parentasin|stockcode",
    "user": f"user_id|uid  users?  id  ({_PERSON})_id  username",
}
_TITLE = f"title  (item|{_THING})(title|name)  name  headline  (app|display)name"
ATTRIBUTES = {
    side: Layout(f"{side.title()} features", f"{side}_", (side,), {side: names, "title": _TITLE})
    for side, names in _DESCRIBED.items()
}


def plain(name: str) -> str:
    """`userId`, `User ID` and RecBole's `user_id:token` are all `userid`."""
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", name.strip().lower())


def matches(names: list[str], patterns: str) -> list[int]:
    """The columns that fit the first pattern that any column fits."""
    for pattern in patterns.replace("_id", "(id|idx|no)").split():
        if found := [n for n, name in enumerate(names) if re.fullmatch(pattern, plain(name))]:
            return found
    return []


def known_roles(names: list[str], layout: Layout) -> set[str]:
    roles = {role for role, patterns in layout.roles.items() if matches(names, patterns)}
    return roles | {"user"} if layout is RATINGS and any(map(names_a_visit, names)) else roles


def names_a_visit(name: str) -> bool:
    """Return whether a column of this name holds the ids of visits or of orders."""
    return bool(matches([name, _inner_key(name)], VISITS.roles["visit"]))


def visit_for_user(names: list[str]) -> list[int]:
    """Return the columns of visits, or else of orders, that may stand in for a missing user.

    There are none if another column seems to say who it was, such as `customer_name`.
    """
    others = [plain(name) for name in names if not names_a_visit(name)]
    if any(re.fullmatch(_ABOUT_A_PERSON, name) for name in others):
        return []
    patterns = VISITS.roles["visit"]
    return matches(names, patterns) or matches(list(map(_inner_key, names)), patterns)


def find_columns(
    file: str,
    header: list[str] | None,
    width: int,
    layout: Layout,
    spec: str | None,
    trained: dict[str, int | None] | None = None,
    visits_as_users: bool = False,
) -> dict[str, int | None]:
    """Map roles to positions. A role that the user ruled out maps to None.

    The user's `spec` comes first, then the roles that these columns had when a run was `trained`,
    and then the usual names. With `visits_as_users`, a log without users takes its visits for them.
    """
    option = f"{layout.prefix}columns"
    found = _stated(file, header or [], width, layout, spec) if spec else {}
    if spec and "=" not in spec:
        found = dict.fromkeys(layout.roles) | found
    if "label" in layout.roles and found.keys() & {"rating", "label"}:  # one rules out the other
        found = {"rating": None, "label": None} | found
    for role, column in (trained or {}).items():
        if column is None or column not in found.values():
            found.setdefault(role, column)
    for place, (role, patterns) in enumerate(layout.roles.items()):
        if role in found:
            continue
        if header:
            free = ["" if n in found.values() else name for n, name in enumerate(header)]
            fits = matches(free, patterns)
            if not fits and role in layout.ids and not layout.describes:
                fits = matches(list(map(_inner_key, free)), patterns)
            if not fits and role == "user" and visits_as_users:
                fits = visit_for_user(free)
            if layout.describes and role in layout.ids:  # `identifiers.id_place` has the last word
                fits = fits[:1] or [0]
        else:
            fits = [place] if role in layout.ids and place not in found.values() else []
        optional = role in ("count", "event", "timestamp", "title")
        sure = not optional or matches(header or [], TIMES) == fits
        if len(fits) > 1 and not sure:  # which, if any, is for the user to say
            continue
        if header and len(fits) > 1:
            raise NeedsFlags(
                f"{file}: the {role} could be {' or '.join(repr(header[n]) for n in fits)}. "
                f"Choose with --{option}={role}={fits[0] + 1} or another name or number.",
                {option: f"{role}={fits[0] + 1}"},
            )
        if fits:
            found[role] = fits[0]
    if missing := [role for role in layout.ids if found.get(role) is None]:
        unused = (n + 1 for n in range(width) if n not in found.values())
        raise NeedsFlags(
            f"{file}: no {missing[0]} column among {header or f'its {width} columns'}. Say which "
            f"is which, as in --{option}={'=NAME,'.join(layout.ids)}=NAME (or their numbers).",
            {option: ",".join(f"{role}=NAME" for role in missing)},
            {option: ",".join(f"{role}={n}" for role, n in zip(missing, unused, strict=False))},
        )
    return found


def _inner_key(name: str) -> str:
    """Return `sku` for `properties.sku`. The `id` of `items` is a product's, unlike a line's."""
    return "product_id" if plain(name) in ("itemsid", "productsid") else name.rpartition(".")[2]


def _stated(
    file: str, header: list[str], width: int, layout: Layout, spec: str
) -> dict[str, int | None]:
    problem = f"{file}: --{layout.prefix}columns={spec}"
    found: dict[str, int | None] = {}
    for place, entry in enumerate(spec.split(",")):
        role, named, column = (word.strip() for word in entry.partition("="))
        if bool(named) != ("=" in spec):
            raise DanserError(f"{problem} mixes a list of columns with role=column entries.")
        if role in ("_", "-", ""):
            continue
        free = layout is LINKS or layout.describes  # links name their features freely
        known = RATINGS.roles if layout is PAIRS else layout.roles
        if role not in known and not free:
            raise DanserError(f"{problem}: {role!r} is not one of {', '.join(known)}, _.")
        if role not in layout.roles and layout is PAIRS:
            continue
        if named and column in ("", "_"):
            found[role] = None
            continue
        if named:
            fits = [n for n, name in enumerate(header) if name == column]
            fits = fits or [n for n, name in enumerate(header) if plain(name) == plain(column)]
            place = fits[0] if len(fits) == 1 else int(column) - 1 if column.isdecimal() else -1
        if not 0 <= place < width:
            raise DanserError(
                f"{problem}: no single column for {entry!r} among {header or f'its {width}'}."
            )
        if role in found or place in found.values():
            raise DanserError(f"{problem} uses a role or a column twice.")
        found[role] = place
    return found
