"""Carries one authenticated request to the engine and its result back."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from socket import socket

from . import formats, statement
from .connection import Block, Connection, Profile
from .disconnects import DisconnectWatcher
from .engine import Engine
from .options import Options
from .response import Response
from .uploads import Uploads

# How much of a body is searched for the end of an INSERT's own text.
LOOKAHEAD = 256 * 1024


class QueryRunner:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._disconnects = DisconnectWatcher(engine)
        self._uploads = Uploads()

    def run(
        self, options: Options, body: Iterator[bytes], client: socket, response: Response
    ) -> None:
        response.wait_end_of_query = options.is_on("http_wait_end_of_query")
        start = _read_at_least(body, LOOKAHEAD)
        text = options.sql + b"\n" + start if options.sql and start else options.sql + start

        with ExitStack() as stack:
            insert = statement.FormattedInsert.parse(text)
            if insert:
                upload = stack.enter_context(self._uploads.saved(chain([insert.data], body)))
                sql = insert.reading(upload)
            else:
                sql = text + b"".join(body)

            profile = Profile(options.database, tuple(sorted(options.settings.items())))
            connection = stack.enter_context(self._engine.connection(profile))
            only_reads = connection.vet(sql)
            if options.is_on("readonly") and options.is_on(
                "cancel_http_readonly_queries_on_client_close"
            ):
                stack.enter_context(self._disconnects.watching(client, connection))
            is_streamed = only_reads and not response.wait_end_of_query
            header_size = _streamable(sql, options) if is_streamed else None
            for block in _result(connection, sql, options, header_size):
                response.summary.update(block.summary)
                response.write(block.data)


def _result(
    connection: Connection, sql: bytes, options: Options, header_size: formats.HeaderSize | None
) -> Iterator[Block]:
    if header_size is None:
        yield connection.run(sql, options.default_format, options.parameters)
        return
    header = None
    for block in connection.stream(sql, options.default_format, options.parameters):
        if header is not None:
            block.data = block.data.removeprefix(header)
        elif block.data:
            header = block.data[: header_size(block.data)]
        yield block


def _streamable(sql: bytes, options: Options) -> formats.HeaderSize | None:
    reshaping = ("format", "output_format", "extremes")
    if not statement.is_select(sql) or any(name.startswith(reshaping) for name in options.settings):
        return None
    name = statement.plain_output_format(sql, options.default_format)
    return formats.STREAMABLE.get(name.lower()) if name else None


def _read_at_least(body: Iterator[bytes], size: int) -> bytes:
    start = bytearray()
    for piece in body:
        start += piece
        if len(start) >= size:
            break
    return bytes(start)
