"""The time zone that a written date states.

It is taken out before pandas sees the date, because each version of pandas treats zones in its own
way: one reads `EST` as UTC, and another refuses it.
"""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

# Hours ahead of UTC. The American names are those of e-mail (RFC 5322), so CST is not China's.
# IST is missing on purpose, as India, Ireland and Israel all use it.
HOURS = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "BRT": -3, "WAT": 1, "SAST": 2, "EAT": 3},
    **{"WIB": 7, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "NZST": 12, "NZDT": 13},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11},
}
CALENDAR = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun"
_ZONE = re.compile(
    rf"""(?P<clock>
        \d:\d\d (:\d\d ([.,]\d+)?)? (\ ?[AP]\.?M\b\.?)? | \d\ ?[AP]M\b | -\d\d (?=\ [A-Z]+\Z)
    )
    (?![\d:]|\ ?[AP]\.?M\b)
    (?:
        \ ? (UTC?|GMT)? \ ? (?P<sign>[+-]) (?P<hours>\d\d?) :? (?P<minutes>\d\d)?
        (\ \(.*\) | \[.*\] | \ [A-Z]{{3,5}}\Z)?  # a name after an offset adds nothing
    |
        \ ? \[? (?P<name> [A-Z]+(/[\w+-]+)+ | (?!{CALENDAR}|on\b) [A-Z]{{1,5}}\b ) \]? (\[.*\])?
    )""",
    re.IGNORECASE | re.VERBOSE,
)


def split(date: str) -> tuple[str, tzinfo | None]:
    """Return the date without its zone, and the zone.

    A date that states no zone is in UTC. The zone is None if it is unknown or ambiguous.
    """
    found = _ZONE.search(date)
    if not found:
        return date, UTC
    local = date[: found.end("clock")] + date[found.end() :]
    try:
        return local, _named(found["name"]) if found["name"] else _offset(found)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return local, None


def _named(name: str) -> tzinfo | None:
    if "/" in name:
        return ZoneInfo(name)
    return timezone(timedelta(hours=HOURS[name.upper()])) if name.upper() in HOURS else None


def _offset(found: re.Match[str]) -> tzinfo:
    ahead = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
    return timezone(ahead if found["sign"] == "+" else -ahead)
