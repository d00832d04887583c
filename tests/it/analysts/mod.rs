//! Tests of analysts.
