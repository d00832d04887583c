//! Keeping ad platforms and webhooks in step with segments.
