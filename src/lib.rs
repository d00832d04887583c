//! Customer segmentation on a commit log.
