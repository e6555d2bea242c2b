//! Charts, drawn as SVG on the server.

use askama::Template;

use crate::cell::{Cell, Tone};

fn percent(value: i64, of: i64) -> f64 {
    (value as f64 * 1000.0 / of.max(1) as f64).round().min(1000.0) / 10.0
}

/// One line of a bar chart.
#[derive(Template)]
#[template(path = "console/bar.html")]
pub struct Bar {
    label: Cell,
    caption: String,
    /// Where each starts and how wide it is, in percent.
    parts: Vec<(f64, f64, Tone)>,
}

impl Bar {
    /// `parts` are stacked, on a track as long as `whole`.
    pub fn new(label: Cell, caption: String, parts: &[(i64, Tone)], whole: i64) -> Self {
        let mut start = 0;
        let place = |&(value, tone): &(i64, Tone)| {
            start += value;
            (percent(start - value, whole), percent(value, whole).max(0.5), tone)
        };
        Self { label, caption, parts: parts.iter().filter(|(value, _)| *value > 0).map(place).collect() }
    }
}

struct Column {
    left: f64,
    height: f64,
    title: String,
}

/// A column for each day.
#[derive(Template)]
#[template(path = "console/series.html")]
pub struct Series {
    headline: String,
    top: String,
    first: String,
    last: String,
    width: f64,
    columns: Vec<Column>,
}

impl Series {
    pub fn new(headline: String, days: &[(String, Option<i64>)], show: fn(i64) -> String) -> Self {
        let top = days.iter().filter_map(|(_, value)| *value).max().unwrap_or_default();
        let step = 100.0 / days.len().max(1) as f64;
        let column = |(index, (day, value)): (usize, &(String, Option<i64>))| {
            value.filter(|value| *value > 0).map(|value| Column {
                left: (index as f64 * step * 100.0).round() / 100.0,
                height: percent(value, top).max(1.0),
                title: format!("{day}: {}", show(value)),
            })
        };
        let name = |day: Option<&(String, _)>| day.map(|(day, _)| day.clone()).unwrap_or_default();
        Self {
            headline,
            top: show(top),
            first: name(days.first()),
            last: name(days.last()),
            width: (step * 75.0).round() / 100.0,
            columns: days.iter().enumerate().filter_map(column).collect(),
        }
    }
}
