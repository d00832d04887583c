//! Which contact a call or an event is about.

use rand::prelude::*;

use super::Random;

/// A prime above any number of contacts, so that multiplying by it permutes them.
const SCATTER: u64 = 2_654_435_761;

/// Zipf's law, drawn by inverting its continuous form.
#[derive(Clone, Copy)]
pub struct Skew {
    contacts: u32,
    power: f64,
    span: f64,
}

impl Skew {
    /// Of calls. Of a million contacts, the busiest thousand get about half.
    pub fn of_calls(contacts: u32) -> Self {
        Self::new(contacts, 0.99)
    }

    /// Of past events. Steeper would give single people hundreds of thousands.
    pub fn of_history(contacts: u32) -> Self {
        Self::new(contacts, 0.5)
    }

    pub fn uniform(contacts: u32) -> Self {
        Self::new(contacts, 0.0)
    }

    fn new(contacts: u32, exponent: f64) -> Self {
        let power = 1.0 - exponent;
        Self { contacts, power, span: (f64::from(contacts) + 1.0).powf(power) - 1.0 }
    }

    pub fn draw(&self, random: &mut Random) -> u32 {
        let rank = (random.random::<f64>() * self.span + 1.0).powf(self.power.recip());
        scatter(rank as u32, self.contacts)
    }
}

/// Sends neighbouring ranks to distant contacts, and `contacts` ranks in a row to different ones.
pub fn scatter(rank: u32, contacts: u32) -> u32 {
    (u64::from(rank) * SCATTER % u64::from(contacts)) as u32
}
