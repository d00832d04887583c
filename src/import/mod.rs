//! Reading files of contacts and events.
