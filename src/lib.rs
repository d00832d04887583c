//! Customer segmentation on a commit log.

pub mod api;
pub mod local;
pub mod model;
pub mod proto;
pub mod rule;
pub mod store;
