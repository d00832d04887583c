//! What contacts do.

use rand::prelude::*;
use serde::{Deserialize, Serialize};

use super::skew::Skew;
use super::{Dataset, Random};

pub const DAY_SECONDS: u32 = 24 * 3600;
const HISTORY_SECONDS: u32 = 90 * DAY_SECONDS;
pub const CATEGORIES: [&str; 5] = ["shoes", "books", "garden", "games", "food"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    View,
    Login,
    AddToCart,
    Purchase,
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::View => "view",
            Self::Login => "login",
            Self::AddToCart => "add_to_cart",
            Self::Purchase => "purchase",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        let all = [Self::View, Self::Login, Self::AddToCart, Self::Purchase];
        all.into_iter().find(|action| action.name() == name)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Event {
    pub contact: u32,
    pub action: Action,
    /// A place in [`CATEGORIES`].
    pub category: u8,
    pub amount: u16,
}

impl Event {
    pub fn draw(contact: u32, random: &mut Random) -> Self {
        let action = match random.random_range(0..10) {
            0..5 => Action::View,
            5..8 => Action::Login,
            8 => Action::AddToCart,
            _ => Action::Purchase,
        };
        let category = random.random_range(0..CATEGORIES.len() as u8);
        Self { contact, action, category, amount: random.random_range(1..300) }
    }
}

/// The imported events with their times in Unix seconds, oldest first.
pub fn history(dataset: Dataset) -> impl Iterator<Item = (Event, u32)> {
    let mut random = super::random(dataset.seed, "history");
    let (skew, count) = (Skew::of_history(dataset.contacts), dataset.events());
    (0..count).map(move |index| {
        let age = (count - index) * u64::from(HISTORY_SECONDS) / count;
        (Event::draw(skew.draw(&mut random), &mut random), dataset.history_end - age as u32)
    })
}
