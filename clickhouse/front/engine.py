"""The embedded engine and its pool of connections."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .connection import Connection, Profile
from .errors import ClickHouseError, Code

MAX_IDLE_CONNECTIONS = 64
SHUTDOWN_WAIT_SECONDS = 5


class Engine:
    def __init__(self, directory: str) -> None:
        self._directory = directory
        # The engine, and with it the merges, runs for as long as any connection is open.
        self._control = Connection(directory, Profile("default", ()))
        self._changed = threading.Condition()
        self._idle: list[Connection] = []  # least recently used first
        self._lent = 0
        self._closing = False

    @contextmanager
    def connection(self, profile: Profile) -> Iterator[Connection]:
        """Lends a connection that has never had another profile, so no setting can leak."""
        connection = self._borrow(profile)
        succeeded = False
        try:
            connection = connection or Connection(self._directory, profile)
            yield connection
            succeeded = True
        finally:
            if connection and not (succeeded and connection.reusable):
                connection.close()
                connection = None
            self._give_back(connection)

    def cancel(self, connection: Connection) -> None:
        self._control.command(
            f"KILL QUERY WHERE Settings['log_comment'] = '{connection.tag}' ASYNC"
        )

    def close(self) -> None:
        with self._changed:
            self._closing = True
            with suppress(ClickHouseError):  # Raised when there is nothing to kill.
                self._control.command("KILL QUERY WHERE 1 ASYNC")
            self._changed.wait_for(lambda: self._lent == 0, SHUTDOWN_WAIT_SECONDS)
            for connection in [*self._idle, self._control]:
                connection.close()

    def _borrow(self, profile: Profile) -> Connection | None:
        with self._changed:
            if self._closing:
                raise ClickHouseError.of(Code.QUERY_WAS_CANCELLED, "The server is shutting down")
            self._lent += 1
            for connection in reversed(self._idle):
                if connection.profile == profile:
                    self._idle.remove(connection)
                    return connection
            return None

    def _give_back(self, connection: Connection | None) -> None:
        with self._changed:
            if connection:
                self._idle.append(connection)
            if len(self._idle) > MAX_IDLE_CONNECTIONS:
                self._idle.pop(0).close()
            self._lent -= 1
            self._changed.notify()
