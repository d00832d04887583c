"""Which result formats can be streamed.

The engine formats each block of a streamed result as if it were the whole result. The blocks can be
joined only where the format has no footer and its header can be cut from all but the first.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial

HeaderSize = Callable[[bytes], int]

_LINE = re.compile(rb"[^\n]*\n")
_CSV_LINE = re.compile(rb'(?:"[^"]*"|[^"\n])*\n')


def _no_header(_block: bytes) -> int:
    return 0


def _text_header(line: re.Pattern[bytes], rows: int, block: bytes) -> int:
    end = 0
    for _ in range(rows):
        if found := line.match(block, end):
            end = found.end()
    return end


def _binary_header(rows: int, block: bytes) -> int:
    columns, end = _varint(block, 0)
    for _ in range(rows * columns):
        length, end = _varint(block, end)
        end += length
    return end


def _varint(block: bytes, start: int) -> tuple[int, int]:
    value, end = 0, start
    while True:
        value |= (block[end] & 0x7F) << 7 * (end - start)
        end += 1
        if block[end - 1] < 0x80:
            return value, end


def _streamable_formats() -> dict[str, HeaderSize]:
    formats: dict[str, HeaderSize] = {"native": _no_header, "jsoneachrow": _no_header}
    for family in ("rowbinary", "csv", "tsv", "tabseparated"):
        formats[family] = _no_header
    for suffix, rows in (("withnames", 1), ("withnamesandtypes", 2)):
        formats[f"rowbinary{suffix}"] = partial(_binary_header, rows)
        formats[f"csv{suffix}"] = partial(_text_header, _CSV_LINE, rows)
        formats[f"tsv{suffix}"] = partial(_text_header, _LINE, rows)
        formats[f"tabseparated{suffix}"] = partial(_text_header, _LINE, rows)
    return formats


# By lower-case name: how to measure the header that starts each block.
STREAMABLE = _streamable_formats()
