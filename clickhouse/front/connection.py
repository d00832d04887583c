"""One connection to the engine, behind a typed interface that raises ClickHouse's errors."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from chdb import _chdb

from . import statement
from .errors import ClickHouseError, Code

# Where the embedded engine's defaults differ from a server's.
_SERVER_DEFAULTS = {
    "implicit_select": "0",
    "allow_introspection_functions": "0",
    "storage_file_read_method": "pread",
}


@dataclass(frozen=True)
class Profile:
    """All the state that a connection carries from one query to the next."""

    database: str
    settings: tuple[tuple[str, str], ...]


@dataclass
class Block:
    """Some formatted output, and the work that it took."""

    data: bytes
    summary: dict[str, int]


class Connection:
    def __init__(self, directory: str, profile: Profile) -> None:
        self.profile = profile
        # Finds this connection's query in `system.processes`; the engine takes no query id.
        self.tag = uuid.uuid4().hex
        self.reusable = True
        with _engine_errors():
            self._raw = _chdb.connect(directory)
        settings = {**_SERVER_DEFAULTS, "log_comment": self.tag, **dict(profile.settings)}
        changes = (_quote(name, "`") + "=" + _quote(value, "'") for name, value in settings.items())
        try:
            self.command("USE " + _quote(profile.database, "`"))
            self.command("SET " + ",".join(changes))
        except ClickHouseError:
            self.close()
            raise

    def command(self, sql: str) -> None:
        self.run(sql.encode(), "Null", {})

    def vet(self, sql: bytes) -> bool:
        """Refuses what the engine accepts only because it is also a command-line client.

        Returns whether the statement only reads.
        """
        with _engine_errors():
            verdict = self._raw.classify_query(sql)
        count = verdict["statement_count"]
        if count > 1 or (count == 0 and statement.has_second_statement(sql)):
            raise ClickHouseError.of(Code.SYNTAX_ERROR, "Multi-statements are not allowed")
        if count == 0:
            self.run(sql, "Null", {})  # Raises the parser's own message, if it has one.
            raise ClickHouseError.of(Code.SYNTAX_ERROR, "Empty query")
        if verdict["query_class"] == _chdb.query_class.CONTROL:
            self.reusable = False  # SET, USE and temporary tables would outlive the request.
            if statement.writes_outfile(sql):
                raise ClickHouseError.of(
                    Code.INTO_OUTFILE_NOT_ALLOWED, "INTO OUTFILE is not allowed"
                )
        return bool(verdict["query_class"] == _chdb.query_class.READ_ONLY)

    def run(self, sql: bytes, format_name: str, parameters: Mapping[str, str]) -> Block:
        with _engine_errors():
            return _block(self._raw.query(sql, format_name, params=parameters))

    def stream(
        self, sql: bytes, format_name: str, parameters: Mapping[str, str]
    ) -> Iterator[Block]:
        """Runs a SELECT. To abandon it, close the connection."""
        with _engine_errors():
            query = self._raw.send_query(sql, format_name, params=parameters)
            while True:
                result = self._raw.streaming_fetch_result(query)
                yield _block(result)
                if result.rows_read() == 0:
                    return

    def close(self) -> None:
        self._raw.close()


def _block(result: Any) -> Block:  # noqa: ANN401 (the extension module has no types)
    summary = {
        "read_rows": result.storage_rows_read(),
        "read_bytes": result.storage_bytes_read(),
        "written_rows": result.rows_written(),
        "written_bytes": result.bytes_written(),
        "result_rows": result.rows_read(),
        "elapsed_ns": int(result.elapsed() * 1e9),
    }
    return Block(result.bytes(), summary)


def _quote(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


@contextmanager
def _engine_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ClickHouseError.from_engine(str(error)) from None
    except UnicodeDecodeError as error:  # The engine's message quotes binary data.
        raise ClickHouseError.from_engine(error.object.decode(errors="replace")) from None
