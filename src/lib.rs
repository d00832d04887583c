//! Customer segmentation on a commit log.

pub mod local;
pub mod model;
pub mod proto;
pub mod store;
