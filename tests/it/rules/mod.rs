//! The rule language.

mod agreement;
mod checking;
mod generate;
mod limits;
mod reference;
mod syntax;
mod world;
