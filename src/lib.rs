//! Customer segmentation on a commit log.

pub mod model;
pub mod proto;
