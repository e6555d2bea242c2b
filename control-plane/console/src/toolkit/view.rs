//! What a page is made of.

use super::form::Field;
use crate::{
    cell::{Cell, Tone, prose},
    chart::{Bar, Series},
};

#[derive(Default)]
pub struct Page {
    pub title: String,
    /// Beside the title.
    pub badges: Cell,
    pub subtitle: Cell,
    /// The breadcrumb, above the title.
    pub parent: Cell,
    pub actions: Cell,
    /// Each has an address and a name.
    pub tabs: Vec<(String, String)>,
    pub figures: Vec<Figure>,
    pub cards: Vec<Card>,
    /// How often the browser brings it up to date.
    pub refresh_seconds: Option<u32>,
}

impl Page {
    pub fn new(title: impl Into<String>, subtitle: &str) -> Self {
        Self { title: title.into(), subtitle: prose(subtitle), ..Self::default() }
    }

    pub fn under(self, parent: Cell) -> Self {
        Self { parent, ..self }
    }

    pub fn action(self, action: Cell) -> Self {
        Self { actions: self.actions + action, ..self }
    }

    pub fn figure(mut self, label: &'static str, value: impl ToString, note: Cell) -> Self {
        self.figures.push(Figure { label, value: value.to_string(), note });
        self
    }

    pub fn card(mut self, card: impl Into<Option<Card>>) -> Self {
        self.cards.extend(card.into());
        self
    }

    pub fn live(self, seconds: impl Into<Option<u32>>) -> Self {
        Self { refresh_seconds: seconds.into(), ..self }
    }
}

pub struct Figure {
    pub label: &'static str,
    pub value: String,
    pub note: Cell,
}

#[derive(Default)]
pub struct Card {
    pub title: String,
    pub note: Cell,
    pub actions: Cell,
    pub blocks: Vec<Block>,
    pub is_half: bool,
    pub tone: Tone,
}

impl Card {
    pub fn new(title: impl Into<String>, note: &str) -> Self {
        Self { title: title.into(), note: prose(note), ..Self::default() }
    }

    pub fn action(self, action: Cell) -> Self {
        Self { actions: self.actions + action, ..self }
    }

    pub fn with(mut self, block: impl Into<Option<Block>>) -> Self {
        self.blocks.extend(block.into());
        self
    }

    pub fn half(self) -> Self {
        Self { is_half: true, ..self }
    }

    pub fn tone(self, tone: Tone) -> Self {
        Self { tone, ..self }
    }
}

pub enum Block {
    Text(Cell),
    Code(String),
    /// What is missing, and what to do about it.
    Empty(&'static str, Cell),
    Facts(Vec<(&'static str, Cell)>),
    /// A column with no name is for buttons.
    Table(Vec<String>, Vec<Vec<Cell>>),
    Items(Vec<Item>),
    Bars(Vec<Bar>),
    Series(Series),
    /// What it shows in words, and the name and tone of each cell.
    Grid(String, Vec<(String, Tone)>),
    /// Its `data:` URL, and what it shows.
    Picture(String, &'static str),
    /// The id of a form.
    Form(String),
    Filter(Vec<Field>),
    Pager {
        first: Option<String>,
        next: Option<String>,
    },
}

/// A line of a list, with something to do about it.
pub struct Item {
    pub tone: Tone,
    pub title: Cell,
    pub detail: Cell,
    pub actions: Cell,
}

impl Block {
    pub fn text(sentence: &str) -> Self {
        Self::Text(prose(sentence))
    }

    /// Those with no value are left out.
    pub fn facts(facts: impl IntoIterator<Item = (&'static str, Cell)>) -> Self {
        Self::Facts(facts.into_iter().filter(|(_, value)| !value.is_empty()).collect())
    }

    pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [Cell; N]>) -> Self {
        Self::Table(header.map(str::to_owned).into(), rows.into_iter().map(Vec::from).collect())
    }

    pub fn has_buttons(&self) -> bool {
        matches!(self, Self::Table(header, _) if header.last().is_some_and(String::is_empty))
    }

    /// What to show if it has no rows.
    pub fn or(self, missing: &'static str, advice: &str) -> Self {
        let is_empty = match &self {
            Self::Table(_, rows) => rows.is_empty(),
            Self::Items(items) => items.is_empty(),
            Self::Bars(bars) => bars.is_empty(),
            Self::Grid(_, cells) => cells.is_empty(),
            _ => false,
        };
        if is_empty { Self::Empty(missing, prose(advice)) } else { self }
    }
}
