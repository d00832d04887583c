"""The little that the front must know about SQL text. The engine does the real parsing."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from .errors import ClickHouseError, Code

_COMMENT = rb"--[^\n]*|\#[ !][^\n]*|/\*.*?\*/"
_QUOTED = rb"|".join(rb"%b[^%b\\]*(?:\\.[^%b\\]*)*%b" % ((q,) * 4) for q in (b"'", b'"', b"`"))
_FLAGS = re.IGNORECASE | re.DOTALL


def _outside_quotes(pattern: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"%b|%b|(?P<found>%b)" % (_COMMENT, _QUOTED, pattern), _FLAGS)


_SPACE_OR_COMMENT = re.compile(rb"\s+|%b" % _COMMENT, _FLAGS)
_FIRST_WORD = re.compile(rb"[(\s]*(\w*)")
_INSERT_SOURCE = _outside_quotes(
    rb"[()]|(?P<settings>\bSETTINGS\s+\w+\s*=)|\bFORMAT\s+(?P<format>\w+)[ \t]*\r?\n?"
    rb"|(?<!\.)\b(?:VALUES|SELECT|WITH|FROM\s+INFILE)\b"
)
_SHAPES_OUTPUT = _outside_quotes(
    rb"\bFORMAT\s+(?P<format>\w+)[\s;]*\Z"
    rb"|\b(?:(?:output_)?format(?:_\w+)?|TOTALS|extremes)\b(?!\s*\()"
)
_OUTFILE = _outside_quotes(rb"\bINTO\s+OUTFILE\b")
_SECOND_STATEMENT = _outside_quotes(rb";\s*[^\s;]")


def _find(pattern: re.Pattern[bytes], sql: bytes) -> Iterator[re.Match[bytes]]:
    return (match for match in pattern.finditer(sql) if match["found"])


def _first_word(sql: bytes) -> bytes:
    start = 0
    while skipped := _SPACE_OR_COMMENT.match(sql, start):
        start = skipped.end()
    word = _FIRST_WORD.match(sql, start)
    return word[1].upper() if word else b""


@dataclass
class FormattedInsert:
    """`INSERT ... FORMAT name`, split from the data that follows it."""

    target: bytes
    settings_and_format: bytes
    data: bytes

    @classmethod
    def parse(cls, text: bytes) -> FormattedInsert | None:
        if _first_word(text) != b"INSERT":
            return None
        depth = 0
        target_end = None
        for match in _find(_INSERT_SOURCE, text):
            if match[0] in (b"(", b")"):
                depth += 1 if match[0] == b"(" else -1
            elif depth > 0:
                continue
            elif match["settings"]:
                target_end = match.start()
            elif match["format"]:
                target_end = target_end or match.start()
                clauses = text[target_end : match.end("format")]
                return cls(text[:target_end], clauses, text[match.end() :])
            elif match[0].upper().endswith(b"INFILE"):
                raise ClickHouseError.of(Code.UNKNOWN_TYPE_OF_QUERY, "FROM INFILE is not allowed")
            else:
                break
        return None

    def reading(self, path: str) -> bytes:
        """The same statement, with its data in a file."""
        return b"%b FROM INFILE '%b' %b" % (self.target, path.encode(), self.settings_and_format)


def is_select(sql: bytes) -> bool:
    return _first_word(sql) in (b"SELECT", b"WITH")


def plain_output_format(sql: bytes, default: str) -> str | None:
    """The result's format, or None if the SQL may alter the format or add totals or extremes."""
    lower = sql.lower()
    worth_scanning = b"format" in lower or b"totals" in lower or b"extremes" in lower
    mention = next(_find(_SHAPES_OUTPUT, sql), None) if worth_scanning else None
    if mention is None:
        return default
    return mention["format"].decode() if mention["format"] else None


def writes_outfile(sql: bytes) -> bool:
    return any(_find(_OUTFILE, sql))


def has_second_statement(sql: bytes) -> bool:
    return any(_find(_SECOND_STATEMENT, sql))
