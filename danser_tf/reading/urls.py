"""Take a database URL apart, and keep its passwords out of anything that is shown or stored."""

import os
import re
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, unquote_plus

from danser_tf.errors import DanserError

MASK = "***"
EXAMPLE = "sqlite:///shop.db?table=events"
_SCHEME = r"[A-Za-z][\w+.:-]+:/"  # of two letters or more, as C:/ is a drive
_OF_FILES = ("http", "https", "ftp", "s3", "gs", "file")
_PARAMETER = re.compile(r"&(?=[\w.-]+=)")  # any other & belongs to a value
_HARMLESS = ("host", "port", "user", "dbname", "sslmode", "charset", "driver", "timeout")
_SECRET_NAME = r"[\w.-]*(?:pass|pwd|secret|token|key|credential|odbc_connect)[\w.-]*"
_LOGIN_IN_TEXT = re.compile(rf"({_SCHEME}/?[^\s:/]*:)(?:\S+|(?!\d*[/?]).+)(?=@)")
_SECRET_IN_TEXT = re.compile(rf"(?i)([?&;]{_SECRET_NAME}=)(?:(?!&[\w.-]+=)[^\s])+")
_PASSWORD_IN_TEXT = re.compile(r"(?i)(\b(?:password|passwd|pwd)=)\S+")


def is_url(source: object) -> bool:
    """Return whether this is text that starts like a URL, and is not the path of a file."""
    if not isinstance(source, str):
        return False
    return bool(re.match(rf"\s*{_SCHEME}", source)) and not os.path.exists(source)


def asks_for_rows(source: object) -> bool:
    """Return whether this is a URL with a table or a query, unlike an id that is a web address."""
    if not is_url(source) or str(source).partition(":")[0].lower() in _OF_FILES:
        return False
    return bool(re.search(r"[?&](table|query)=", str(source)))


def masked(text: str) -> str:
    """Return any text, such as a message that quotes an argument, without what may be passwords."""
    if re.search(_SCHEME, text):
        text = _SECRET_IN_TEXT.sub(rf"\1{MASK}", _LOGIN_IN_TEXT.sub(rf"\1{MASK}", text))
    return _PASSWORD_IN_TEXT.sub(rf"\1{MASK}", text)


@dataclass(frozen=True)
class Url:
    """A SQLAlchemy URL, with the `table` or the `query` whose rows are to be read.

    Only `name` may be shown. It has neither a password nor the text of the query, which may hold
    ids and keys.
    """

    name: str
    scheme: str
    table: str | None
    query: str | None = field(repr=False)
    address: str = field(repr=False)  # all that comes before the parameters
    parameters: tuple[tuple[str, str], ...] = field(repr=False)  # those for the driver
    secrets: tuple[str, ...] = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> "Url":
        """Take the URL apart, or refuse it in words that hold no part of a password."""
        scheme, rest = _scheme_and_rest(text.strip())
        place, _, tail = rest.partition("?")
        pairs = [part.partition("=") for part in _PARAMETER.split(tail) if part]
        login, password = ("", "") if _is_sqlite(scheme) else _login(scheme, place, tail)
        if not all(re.fullmatch(r"[\w.-]+", key) and mark for key, mark, _ in pairs):
            raise DanserError(f"The {scheme} URL needs NAME=VALUE after its ?, as in {EXAMPLE}")
        values = [(key, _decoded(key, value)) for key, _, value in pairs]
        wanted = [(key, value) for key, value in values if key in ("table", "query")]
        shown = [f"{key}={_shown(key, value)}" for key, value in values]
        visible = f"{login}:{MASK}@{place.partition('@')[2]}" if password else place
        name = f"{scheme}://{masked(visible)}" + "?" * bool(shown) + "&".join(shown)
        if len(wanted) != 1 or not wanted[0][1].strip():
            raise DanserError(
                f"{name} must name either one table or one query, as in ?table=events or "
                "?query=SELECT * FROM events"
            )
        hidden = [value for key, _, value in pairs if re.fullmatch(_SECRET_NAME, key, re.I)]
        hidden += re.findall(r"(?i)(?:password|pwd)=([^;]+)", place)
        return cls(
            name=name,
            scheme=scheme,
            table=dict(wanted).get("table"),
            query=dict(wanted).get("query"),
            address=f"{scheme}://{place}",
            parameters=tuple(pair for pair in values if pair not in wanted),
            secrets=_spellings([password, *hidden]),
        )

    @property
    def file(self) -> str | None:
        """The path of a SQLite database, or None for any other kind."""
        if not _is_sqlite(self.scheme):
            return None
        path = self.address.partition(":///")[2]
        if ("uri", "true") in self.parameters:
            path = path.removeprefix("file:")
        return os.path.expanduser(path if os.path.exists(path) else unquote(path))

    def scrubbed(self, text: str) -> str:
        """Return what a driver has said, on one line and without this URL's passwords."""
        for secret in self.secrets:
            text = text.replace(secret, MASK)
        return masked(" ".join(text.split()))


def _is_sqlite(scheme: str) -> bool:
    return scheme in ("sqlite", "sqlite+pysqlite")


def _scheme_and_rest(text: str) -> tuple[str, str]:
    scheme, _, rest = text.partition(":")
    if scheme.lower() in _OF_FILES:
        raise DanserError(
            f"A URL that starts with {scheme}: is not read. Give the path of a file, pipe it in "
            f"and give -, or give a database, as in {EXAMPLE}"
        )
    if not rest.startswith("//"):
        raise DanserError(
            f"A database URL starts like postgresql:// or sqlite:///, and this one starts with "
            f"{scheme}: and no //. In Python, pass it as a str, as a pathlib.Path drops slashes."
        )
    # Many hosting services hand out postgres:// URLs, which SQLAlchemy does not know.
    return re.sub(r"^postgres(?=\+|$)", "postgresql", scheme.lower()), rest.removeprefix("//")


def _login(scheme: str, place: str, tail: str) -> tuple[str, str]:
    """Return the user and the password. Refuse a URL in which the password's end is in doubt.

    A driver would take the rest of such a password for a host or a port, and quote it in errors.
    """
    login, _, server = place.rpartition("@")
    user, _, password = login.partition(":")
    host = server.partition("/")[0]
    sound_host = re.fullmatch(r"(\[[^\]]*\]|[^:]*)(:\d*)?", host)
    # In `user:12?a=b@host`, what looks like a port and a parameter is a password.
    cut_short = ":" in place and "@" in re.split(r"(?:^|&)(?:table|query)=", tail)[0]
    if "@" in password or "/" in user or not sound_host or cut_short:
        raise DanserError(
            f"The {scheme} URL is not like {scheme}://USER:PASSWORD@HOST:PORT/DATABASE?table=NAME. "
            "In a password or a parameter, write @ as %40 and ? as %3F."
        )
    return user, password


def _decoded(key: str, value: str) -> str:
    """Undo a URL's escapes. A query with spaces in it has none, so its % and + are SQL's own."""
    return value if key == "query" and re.search(r"\s", value) else unquote_plus(value)


def _shown(key: str, value: str) -> str:
    if key == "query":
        return "..."
    return masked(value) if key in ("table", *_HARMLESS) else MASK


def _spellings(secrets: list[str]) -> tuple[str, ...]:
    """Return each way in which a driver may write these secrets, the longest first."""
    plain = {form for one in secrets for form in (one, unquote(one), unquote_plus(one))}
    inner = {found for one in plain for found in re.findall(r"(?i)(?:pwd|password)=([^;]+)", one)}
    forms = {form for one in plain | inner for form in (one, quote(one, safe=""), repr(one)[1:-1])}
    return tuple(sorted(forms - {""}, key=len, reverse=True))
