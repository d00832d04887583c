"""Reads one HTTP request: its head, its form fields and its body."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from http.client import HTTPException, HTTPMessage, parse_headers
from io import BufferedIOBase
from urllib.parse import unquote_to_bytes

from .errors import ClickHouseError, Code

# The server's defaults for the `http_max_*` settings, which a request cannot raise.
MAX_URI_SIZE = 1024 * 1024
MAX_FIELDS = 1000
MAX_FIELD_NAME_SIZE = 4096
MAX_FIELD_VALUE_SIZE = 128 * 1024
MAX_FORM_SIZE = MAX_FIELDS * (MAX_FIELD_NAME_SIZE + MAX_FIELD_VALUE_SIZE)

PIECE_SIZE = 256 * 1024

Field = tuple[str, bytes]


class BrokenRequestError(Exception):
    """The request is cut short or is not HTTP, so its connection is of no further use."""


@dataclass
class Request:
    method: str
    path: bytes
    query_string: bytes
    headers: HTTPMessage
    keep_alive: bool
    body: Iterator[bytes]

    @classmethod
    def read(cls, stream: BufferedIOBase) -> Request | None:
        """Returns None once the client has closed the connection."""
        line = stream.readline(MAX_URI_SIZE)
        if not line:
            return None
        start = re.fullmatch(rb"([A-Z]+) ([^ ?]+)\??([^ ]*) HTTP/1\.([01])\r?\n", line)
        if not start:
            raise BrokenRequestError("Malformed or overlong request line")
        try:
            headers = parse_headers(stream)
        except HTTPException as error:
            raise BrokenRequestError("Malformed headers") from error
        keep_alive = start[4] == b"1" and headers.get("Connection", "").lower() != "close"
        return cls(
            start[1].decode(), start[2], start[3], headers, keep_alive, _body(stream, headers)
        )

    @property
    def has_length(self) -> bool:
        return "Content-Length" in self.headers or "Transfer-Encoding" in self.headers

    def url_fields(self) -> list[Field]:
        pairs = self.query_string.replace(b"+", b" ").split(b"&")
        # As in ClickHouse, the limits count the bytes before percent-decoding.
        encoded = _within_limits(pair.partition(b"=")[::2] for pair in pairs if pair)
        return [(_name(unquote_to_bytes(name)), unquote_to_bytes(value)) for name, value in encoded]

    def form_fields(self) -> list[Field]:
        """Consumes the body if it is a multipart form."""
        if self.headers.get_content_type() != "multipart/form-data":
            return []
        form = bytearray(b"\r\n")
        for piece in self.body:
            form += piece
            if len(form) > MAX_FORM_SIZE:
                raise _form_error("Field value too long")
        boundary = self.headers.get_boundary("").encode()
        _, *parts = bytes(form).split(b"\r\n--" + boundary)
        if not parts or not parts.pop().startswith(b"--"):
            raise ClickHouseError.of(Code.CANNOT_READ_ALL_DATA, "The form has no last boundary")
        return [(_name(name), value) for name, value in _within_limits(map(_form_field, parts))]


def _body(stream: BufferedIOBase, headers: HTTPMessage) -> Iterator[bytes]:
    if headers.get("Transfer-Encoding", "").lower() != "chunked":
        length = headers.get("Content-Length", "0")
        if not length.isdecimal():
            raise BrokenRequestError("Malformed Content-Length")
        yield from _exactly(stream, int(length))
        return
    while True:
        chunk = re.fullmatch(rb"([0-9a-fA-F]+)(;.*)?\r\n", stream.readline(1024))
        if not chunk:
            raise BrokenRequestError("The body ends before its last chunk")
        size = int(chunk[1], 16)
        yield from _exactly(stream, size)
        if stream.read(2) != b"\r\n":
            raise BrokenRequestError("Malformed chunk")
        if size == 0:
            return


def _exactly(stream: BufferedIOBase, size: int) -> Iterator[bytes]:
    while size:
        piece = stream.read(min(size, PIECE_SIZE))
        if not piece:
            raise BrokenRequestError("The body is shorter than announced")
        size -= len(piece)
        yield piece


def _form_field(part: bytes) -> tuple[bytes, bytes]:
    head, _, value = part.partition(b"\r\n\r\n")
    if re.search(rb";\s*filename=", head):
        raise ClickHouseError.of(Code.NOT_IMPLEMENTED, "The local stack takes no external tables")
    name = re.search(rb';\s*name="?([^";\r]*)', head)
    if not name:
        raise _form_error("Field has no name")
    return name[1], value


def _within_limits(fields: Iterable[tuple[bytes, bytes]]) -> Iterator[tuple[bytes, bytes]]:
    for count, (name, value) in enumerate(fields, start=1):
        if count > MAX_FIELDS:
            raise _form_error("Too many form fields")
        if len(name) > MAX_FIELD_NAME_SIZE:
            raise _form_error("Field name too long")
        if len(value) > MAX_FIELD_VALUE_SIZE:
            raise _form_error("Field value too long")
        yield name, value


def _name(raw: bytes) -> str:
    return raw.decode(errors="replace")


def _form_error(reason: str) -> ClickHouseError:
    return ClickHouseError.of(Code.POCO_EXCEPTION, f"HTML Form Exception: {reason}")
