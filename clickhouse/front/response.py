"""Writes one HTTP response, holding its start back so that an early error gets its own status."""

from __future__ import annotations

import json
import secrets
from collections import Counter
from http import HTTPStatus
from socket import socket
from tempfile import SpooledTemporaryFile

from .errors import ClickHouseError

BUFFER_SIZE = 1024 * 1024


class Response:
    def __init__(self, client: socket, keep_alive: bool) -> None:
        self.keep_alive = keep_alive
        self.wait_end_of_query = False
        self.summary: Counter[str] = Counter()
        self._client = client
        self._held = SpooledTemporaryFile(max_size=2 * BUFFER_SIZE)  # noqa: SIM115
        self._exception_tag = secrets.token_hex(8)
        self._streaming = False

    def write(self, data: bytes) -> None:
        if self._streaming:
            self._send_chunk(data)
            return
        self._held.write(data)
        if self._held.tell() > BUFFER_SIZE and not self.wait_end_of_query:
            self._start_streaming()

    def finish(self) -> None:
        if not self._streaming and self._held.tell() <= BUFFER_SIZE:
            self._held.seek(0)
            self._send_whole(HTTPStatus.OK, self._held.read(), {})
            return
        if not self._streaming:
            self._start_streaming()
        self._client.sendall(b"0\r\n\r\n")

    def fail(self, error: ClickHouseError) -> None:
        message = f"{error.text}\n".encode()
        if not self._streaming:
            self._send_whole(error.status, message, {"X-ClickHouse-Exception-Code": error.code})
            return
        # Too late for a status. The last chunk is withheld, so that even a client which does not
        # know this marker sees a failure.
        tag = self._exception_tag.encode()
        marker = b"\r\n__exception__\r\n"
        self._send_chunk(b"%b%b\r\n%b%d %b%b" % (marker, tag, message, len(message), tag, marker))
        self.keep_alive = False

    def refuse(self, status: HTTPStatus, reason: str) -> None:
        """Answers a request that is no query at all."""
        self._send_whole(status, f"{reason}\n".encode(), {})

    def close(self) -> None:
        self._held.close()

    def _start_streaming(self) -> None:
        self._streaming = True
        self._client.sendall(self._head(HTTPStatus.OK, {"Transfer-Encoding": "chunked"}))
        self._held.seek(0)
        while piece := self._held.read(BUFFER_SIZE):
            self._send_chunk(piece)

    def _send_chunk(self, data: bytes) -> None:
        if data:
            self._client.sendall(b"%x\r\n%b\r\n" % (len(data), data))

    def _send_whole(self, status: HTTPStatus, body: bytes, headers: dict[str, object]) -> None:
        self._client.sendall(self._head(status, {**headers, "Content-Length": len(body)}) + body)

    def _head(self, status: HTTPStatus, headers: dict[str, object]) -> bytes:
        summary = {name: str(count) for name, count in self.summary.items()}
        headers = {
            "Connection": "Keep-Alive" if self.keep_alive else "Close",
            "X-ClickHouse-Summary": json.dumps(summary, separators=(",", ":")),
            "X-ClickHouse-Exception-Tag": self._exception_tag,
            **headers,
        }
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"HTTP/1.1 {status.value} {status.phrase}\r\n{lines}\r\n".encode()
