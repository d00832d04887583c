"""Cancels the queries of clients that have gone away."""

from __future__ import annotations

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .connection import Connection
from .engine import Engine
from .errors import ClickHouseError

POLL_SECONDS = 0.1


class DisconnectWatcher:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._changed = threading.Condition()
        self._running: dict[socket.socket, Connection] = {}
        threading.Thread(target=self._run, daemon=True).start()

    @contextmanager
    def watching(self, client: socket.socket, connection: Connection) -> Iterator[None]:
        with self._changed:
            self._running[client] = connection
            self._changed.notify()
        try:
            yield
        finally:
            with self._changed:
                del self._running[client]

    def _run(self) -> None:
        while True:
            # Cancelling under the lock keeps it from hitting the connection's next query.
            with self._changed:
                self._changed.wait_for(lambda: self._running)
                for client, connection in self._running.items():
                    if _has_hung_up(client):
                        with suppress(ClickHouseError):  # The next round tries again.
                            self._engine.cancel(connection)
            time.sleep(POLL_SECONDS)


def _has_hung_up(client: socket.socket) -> bool:
    try:
        return client.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT) == b""
    except BlockingIOError:
        return False
    except OSError:
        return True
