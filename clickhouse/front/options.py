"""Sorts a request's fields and headers into credentials, SQL, parameters and settings."""

from __future__ import annotations

import base64
import hmac
from dataclasses import dataclass

from .errors import ClickHouseError, Code
from .request import Field, Request

USER = b"default"

# Fields that are not settings and that change no result.
_IGNORED = {"user", "password", "query_id", "quota_key", "stacktrace", "buffer_size"}
# Features of a real server that are refused, since ignoring them would mislead.
_UNSUPPORTED = {"session_id", "role", "compress", "decompress"}


def authenticate(request: Request, url_fields: list[Field], password: bytes) -> None:
    given_user, given_password = _credentials(request, dict(url_fields))
    if hmac.compare_digest(given_password, password) and given_user in (USER, b""):
        return
    code = Code.AUTHENTICATION_FAILED if given_password else Code.REQUIRED_PASSWORD
    raise ClickHouseError.of(code, "Authentication failed: wrong user or password")


def _credentials(request: Request, url: dict[str, bytes]) -> tuple[bytes, bytes]:
    headers = request.headers
    offered = []
    if "X-ClickHouse-User" in headers or "X-ClickHouse-Key" in headers:
        user, key = headers.get("X-ClickHouse-User", ""), headers.get("X-ClickHouse-Key", "")
        offered.append((user.encode(), key.encode()))
    if "user" in url or "password" in url:
        offered.append((url.get("user", b""), url.get("password", b"")))
    if "Authorization" in headers:
        offered.append(_basic_credentials(headers["Authorization"]))
    if len(offered) > 1:
        raise ClickHouseError.of(Code.AUTHENTICATION_FAILED, "Credentials were given in two ways")
    return offered[0] if offered else (b"", b"")


def _basic_credentials(authorization: str) -> tuple[bytes, bytes]:
    scheme, _, encoded = authorization.partition(" ")
    try:
        pair = base64.b64decode(encoded, validate=True) if scheme.lower() == "basic" else b""
    except ValueError:
        pair = b""
    return pair.partition(b":")[::2]


@dataclass
class Options:
    sql: bytes
    database: str
    default_format: str
    parameters: dict[str, str]
    settings: dict[str, str]

    @classmethod
    def parse(cls, request: Request, fields: list[Field]) -> Options:
        if "Content-Encoding" in request.headers:
            raise _unsupported("Content-Encoding")
        sql = b""
        parameters: dict[str, str] = {}
        settings: dict[str, str] = {}
        for name, raw in fields:
            # The engine takes only text, and reads `\xff` in a parameter as that byte.
            value = raw.decode(errors="backslashreplace")
            if name == "query":
                sql += raw
            elif name.startswith("param_"):
                parameters.setdefault(name.removeprefix("param_"), value)
            elif name in _UNSUPPORTED:
                raise _unsupported(name)
            elif name == "wait_end_of_query":
                settings["http_wait_end_of_query"] = value
            elif name not in _IGNORED:
                settings[name] = value

        if request.method == "GET" and settings.get("readonly", "0") == "0":
            settings["readonly"] = "2"
        database = settings.pop("database", "")
        default_format = settings.pop("default_format", "TabSeparated")
        return cls(
            sql,
            request.headers.get("X-ClickHouse-Database", database) or "default",
            request.headers.get("X-ClickHouse-Format", default_format),
            parameters,
            settings,
        )

    def is_on(self, setting: str) -> bool:
        return self.settings.get(setting, "0").lower() not in ("0", "false")


def _unsupported(feature: str) -> ClickHouseError:
    return ClickHouseError.of(Code.NOT_IMPLEMENTED, f"The local stack does not support {feature}")
