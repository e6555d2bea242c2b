//! A run of text, links, badges and buttons. Whatever text goes in is shown as text.

use std::ops::Add;

use askama::Template;
use chrono::{DateTime, Utc};
use tenantry_api_types::words;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tone {
    #[default]
    Plain,
    Good,
    Busy,
    Warn,
    Bad,
}

impl Tone {
    pub fn class(self) -> &'static str {
        ["plain", "good", "busy", "warn", "bad"][self as usize]
    }

    /// For the status of anything.
    pub fn of(status: &str) -> Self {
        match status {
            "active" | "approved" | "delivered" | "done" | "finished" | "migrated" | "ok" | "succeeded" | "up"
            | "verified" | "allowed" | "on" => Self::Good,
            "provisioning" | "purging" | "queued" | "running" | "undoing" => Self::Busy,
            "cordoned" | "delayed" | "drifted" | "invited" | "paused" | "pending" | "suspended" | "warning" => {
                Self::Warn
            }
            "down" | "failed" | "fault" | "overdue" | "rejected" => Self::Bad,
            _ => Self::Plain,
        }
    }
}

#[derive(Clone)]
enum Piece {
    Text(String),
    Code(String),
    Tag(String),
    /// A smaller line below.
    Note(String),
    Link {
        to: String,
        text: String,
    },
    LinkButton {
        to: String,
        text: String,
        tone: Tone,
    },
    Badge(String, Tone),
    Time {
        exact: String,
        shown: String,
    },
    Button {
        form: String,
        label: String,
        tone: Tone,
        has_dialog: bool,
    },
}

#[derive(Clone, Default, Template)]
#[template(path = "console/cell.html", whitespace = "suppress")]
pub struct Cell {
    pieces: Vec<Piece>,
}

impl Cell {
    fn of(piece: fn(String) -> Piece, text: impl ToString) -> Self {
        Self { pieces: Some(text.to_string()).filter(|text| !text.is_empty()).map(piece).into_iter().collect() }
    }

    pub(super) fn button(form: String, label: String, tone: Tone, has_dialog: bool) -> Self {
        Self { pieces: vec![Piece::Button { form, label, tone, has_dialog }] }
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub fn or(self, instead: &str) -> Self {
        if self.is_empty() { text(instead) } else { self }
    }

    pub fn when(self, is_wanted: bool) -> Self {
        if is_wanted { self } else { Self::default() }
    }
}

impl Add for Cell {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        [self, other].into_iter().collect()
    }
}

impl FromIterator<Cell> for Cell {
    fn from_iter<I: IntoIterator<Item = Cell>>(cells: I) -> Self {
        Self { pieces: cells.into_iter().flat_map(|cell| cell.pieces).collect() }
    }
}

pub fn text(text: impl ToString) -> Cell {
    Cell::of(Piece::Text, text)
}

pub fn code(text: impl ToString) -> Cell {
    Cell::of(Piece::Code, text)
}

pub fn note(text: impl ToString) -> Cell {
    Cell::of(Piece::Note, text)
}

pub fn tags(texts: impl IntoIterator<Item = impl ToString>) -> Cell {
    texts.into_iter().map(|text| Cell::of(Piece::Tag, text)).collect()
}

/// A sentence, in which what stands between backticks is code.
pub fn prose(sentence: &str) -> Cell {
    sentence.split('`').enumerate().map(|(index, part)| if index % 2 == 0 { text(part) } else { code(part) }).collect()
}

pub fn link(to: impl Into<String>, text: impl ToString) -> Cell {
    Cell { pieces: vec![Piece::Link { to: to.into(), text: text.to_string() }] }
}

pub fn link_button(to: impl Into<String>, text: &str, tone: Tone) -> Cell {
    Cell { pieces: vec![Piece::LinkButton { to: to.into(), text: text.to_owned(), tone }] }
}

pub fn tenant_link(slug: &str) -> Cell {
    link(format!("/tenants/{slug}"), slug)
}

pub fn badge(text: &str, tone: Tone) -> Cell {
    Cell { pieces: vec![Piece::Badge(text.to_owned(), tone)] }
}

pub fn status(status: &str) -> Cell {
    badge(status, Tone::of(status))
}

fn moment(time: &str, show: impl Fn(DateTime<Utc>) -> String) -> Cell {
    let piece = |time: DateTime<Utc>| Piece::Time { exact: time.format("%FT%TZ").to_string(), shown: show(time) };
    Cell { pieces: time.parse().map(piece).into_iter().collect() }
}

pub fn time(time: &str) -> Cell {
    moment(time, words::time)
}

pub fn ago(time: &str) -> Cell {
    moment(time, |time| {
        let seconds = (Utc::now() - time).num_seconds();
        let span = match seconds.abs() {
            0..60 if seconds >= 0 => return "just now".to_owned(),
            span @ 0..60 => format!("{span} s"),
            span @ 60..3600 => format!("{} min", span / 60),
            span @ 3600..172_800 => format!("{} h", span / 3600),
            span => format!("{} days", span / 86_400),
        };
        if seconds < 0 { format!("in {span}") } else { format!("{span} ago") }
    })
}

/// With commas between the thousands.
pub fn figure(number: i64) -> String {
    indicatif::HumanCount(number.unsigned_abs()).to_string()
}

pub fn bytes(number: i64) -> String {
    indicatif::DecimalBytes(number.unsigned_abs()).to_string()
}

pub fn duration(milliseconds: i64) -> String {
    match milliseconds {
        ..1000 => format!("{milliseconds} ms"),
        1000..120_000 => format!("{:.1} s", milliseconds as f64 / 1000.0),
        _ => format!("{} min", milliseconds / 60_000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_piece_lets_markup_through() {
        let evil = "\"'><script>";
        let cell = text(evil) + code(evil) + note(evil) + tags([evil]) + link(evil, evil) + status(evil);
        let cell =
            cell + link_button(evil, evil, Tone::Plain) + Cell::button(evil.into(), evil.into(), Tone::Bad, true);
        let html = cell.to_string();
        assert!(!html.contains("<script") && !html.contains("\"'"), "{html}");
    }
}
