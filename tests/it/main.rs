//! Integration tests, against real ClickHouse, MongoDB and Redis.
