"""Read a table or a query from a database through SQLAlchemy, and never write to it."""

import contextlib
import re
import sqlite3
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from danser_tf.errors import DanserError
from danser_tf.reading import records
from danser_tf.reading.urls import EXAMPLE, Url

if TYPE_CHECKING:
    from sqlalchemy import Connection, Engine, Inspector, Select

CHUNK_ROWS = 50_000
LOCK_SECONDS = 30.0  # how long to wait for a writer to let go of a SQLite file
_DRIVERS = {
    "psycopg": "'psycopg[binary]'",
    "psycopg2": "psycopg2-binary",
    "MySQLdb": "mysqlclient",
}  # what pip calls them, where that is not the module's name
_QUOTES_AND_COMMENTS = re.compile(r"""'[^']*'|"[^"]*"|--[^\n]*|/\*.*?\*/""", re.DOTALL)


def read_database(url: Url) -> pd.DataFrame:
    """Return the rows that the URL asks for. No error or warning holds a password."""
    try:
        import sqlalchemy
    except ImportError:
        raise DanserError(
            f"Reading {url.name} needs SQLAlchemy: pip install 'danser-tf[sql]'"
        ) from None
    if url.query is not None:
        _check_query(url.name, url.query)
    problem = None
    with warnings.catch_warnings(record=True) as warned:
        try:
            rows = _rows(url)
        except MemoryError:
            raise
        except DanserError as error:
            problem = str(error)
        except ModuleNotFoundError as error:
            package = _DRIVERS.get(error.name or "", error.name)
            problem = f"Reading {url.name} needs its driver: pip install {package}"
        except sqlalchemy.exc.NoSuchModuleError:
            problem = f"Cannot read {url.name}: SQLAlchemy knows no database {url.scheme!r}."
        except Exception as error:  # each driver has exceptions of its own
            cause = url.scrubbed(str(getattr(error, "orig", None) or error))
            problem = f"Cannot read {url.name}: {cause.rstrip('.')}."
    for warning in warned:
        warnings.warn(url.scrubbed(str(warning.message)), stacklevel=2)
    if problem:  # raised out here, so that the driver's exception is not even its context
        raise DanserError(problem)
    return rows


def _check_query(name: str, query: str) -> None:
    """Refuse all but one SELECT, as some databases cannot roll back what other statements do."""
    code = _QUOTES_AND_COMMENTS.sub(" ", query).rstrip("; \t\r\n")
    if ";" in code or not re.match(r"(?i)[\s(]*(select|with)\b", code):
        raise DanserError(f"{name}: the query must be one SELECT statement, which only reads.")


def _rows(url: Url) -> pd.DataFrame:
    """Fetch the rows in chunks, in one transaction that is never committed."""
    engine = _server(url) if url.file is None else _sqlite(url, Path(url.file))
    try:
        with engine.connect() as connection:
            streamed = {"stream_results": True, "max_row_buffer": CHUNK_ROWS}
            if url.query is None:
                result = connection.execute(_selection(connection, url), execution_options=streamed)
            else:  # with no parameters, the driver leaves each % and : as it is
                as_written = streamed | {"no_parameters": True}
                result = connection.exec_driver_sql(url.query, execution_options=as_written)
            with result:
                return records.as_table(
                    url.name, list(result.keys()), result.partitions(CHUNK_ROWS)
                )
    finally:
        engine.dispose()


def _server(url: Url) -> "Engine":
    import sqlalchemy

    address = sqlalchemy.make_url(url.address).update_query_pairs(url.parameters)
    engine = sqlalchemy.create_engine(address)
    if engine.dialect.name == "postgresql":
        engine.update_execution_options(postgresql_readonly=True)
    return engine


def _sqlite(url: Url, file: Path) -> "Engine":
    """Return an engine that opens the file read-only, and so cannot create it either."""
    import sqlalchemy

    if not url.file:
        raise DanserError(f"{url.name} names no file. Its path follows three slashes: {EXAMPLE}")
    if not file.is_file():
        raise DanserError(
            f"Cannot read {url.name}: there is no file {file.absolute()}. Three slashes start a "
            "relative path, and four an absolute one."
        )
    parameters = dict(url.parameters)
    seconds = float(parameters.pop("timeout", LOCK_SECONDS))
    if others := [key for key, value in parameters.items() - {("mode", "ro"), ("uri", "true")}]:
        raise DanserError(f"{url.name}: SQLite takes table, query and timeout, not {min(others)}.")

    def connect() -> sqlite3.Connection:
        return sqlite3.connect(f"{file.absolute().as_uri()}?mode=ro", seconds, uri=True)

    return sqlalchemy.create_engine("sqlite://", creator=connect, poolclass=sqlalchemy.NullPool)


def _selection(connection: "Connection", url: Url) -> "Select[Any]":
    """Return the statement for all rows of a table or a view, in the order of any serial key."""
    import sqlalchemy

    inspector = sqlalchemy.inspect(connection)
    schema, name = _found(inspector, url)
    # Without the declared types, values come as they are stored, which in SQLite may differ.
    table = sqlalchemy.table(name, schema=schema)
    rows = sqlalchemy.select(sqlalchemy.text("*")).select_from(table)
    key = inspector.get_pk_constraint(name, schema)["constrained_columns"]
    with warnings.catch_warnings(action="ignore"):  # of types that SQLAlchemy does not know
        types = {column["name"]: column["type"] for column in inspector.get_columns(name, schema)}
    if len(key) == 1 and isinstance(types.get(key[0]), sqlalchemy.Integer):
        return rows.order_by(sqlalchemy.column(key[0]))
    return rows


def _found(inspector: "Inspector", url: Url) -> tuple[str | None, str]:
    """Return the schema and the name of the URL's table, as the database itself lists them.

    So the user's text is only ever compared with names, and never becomes part of a statement.
    """
    schema, wanted = None, url.table or ""
    names = _names(inspector, None)
    first, _, rest = wanted.partition(".")
    if rest and wanted not in names and (schema := _matching(first, inspector.get_schema_names())):
        wanted, names = rest, _names(inspector, schema)
    if (name := _matching(wanted, names)) is None:
        raise DanserError(
            f"Cannot read {url.name}: there is no such table. The database has "
            f"{', '.join(names[:20]) or 'none'}{' and more' * (len(names) > 20)}."
        )
    return schema, name


def _names(inspector: "Inspector", schema: str | None) -> list[str]:
    names = [*inspector.get_table_names(schema), *inspector.get_view_names(schema)]
    with contextlib.suppress(NotImplementedError):
        names += inspector.get_materialized_view_names(schema)
    return sorted(names)


def _matching(wanted: str, names: list[str]) -> str | None:
    """Return the name that is the wanted one, or else the only one that is so in another case."""
    fits = [name for name in names if name == wanted]
    fits = fits or [name for name in names if name.casefold() == wanted.casefold()]
    return fits[0] if len(fits) == 1 else None
