//! Protobuf messages to and from the model.

pub mod rule;
