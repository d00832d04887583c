//! `segmentd sync`, against stand-ins for the platforms on loopback.

mod command;
mod config;
mod crashes;
mod google;
mod identifiers;
mod members;
mod meta;
mod reconciling;
mod rig;
mod stand_ins;
mod webhook;
