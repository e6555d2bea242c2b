//! What the command line prints: results on standard output, and everything else on standard error.

use std::{
    fmt::Display,
    io::Write,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use chrono::{DateTime, Utc};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use tenantry_api_types::{
    error::ErrorBody,
    words::{time, word},
};
use tenantry_ops::export::escape_formula;

/// Why a command exits with 1.
#[derive(Debug)]
pub struct Failure(pub Box<ErrorBody>);

impl Failure {
    pub fn new(code: &str, message: impl ToString) -> Self {
        ErrorBody::new(code, message.to_string()).into()
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.0.details.insert("help".into(), help.into().into());
        self
    }

    pub fn is(&self, code: &str) -> bool {
        self.0.code == code
    }
}

impl From<ErrorBody> for Failure {
    fn from(error: ErrorBody) -> Self {
        Self(error.into())
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::new("failed", format!("{error:#}"))
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::new("failed", error)
    }
}

pub struct Output {
    pub json: bool,
    printed: AtomicBool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, printed: false.into() }
    }

    /// Prints the command's result: as JSON, or as `for_people` words it.
    pub fn show<T: Serialize + ?Sized>(&self, value: &T, for_people: impl FnOnce(&T) -> String) {
        let text = if self.json {
            serde_json::to_string_pretty(value).unwrap_or_default()
        } else {
            printable(&for_people(value))
        };
        self.write(format!("{}\n", text.trim_end()).as_bytes());
    }

    /// Prints a part of the result. Returns false once nobody is reading.
    pub fn write(&self, bytes: &[u8]) -> bool {
        self.printed.store(true, Ordering::Relaxed);
        std::io::stdout().write_all(bytes).is_ok()
    }

    pub fn fail(&self, failure: &Failure) {
        let (problems, more) = failure.0.first_problems();
        if problems.is_empty() {
            tell("error", &failure.0.message, failure.0.help());
        }
        problems.iter().for_each(|problem| tell("error", problem, problem.help.as_deref()));
        more.iter().for_each(|more| tell("error", more, None));
        if self.json && !self.printed.load(Ordering::Relaxed) {
            self.show(&serde_json::json!({ "error": failure.0 }), |_| String::new());
        }
    }
}

/// Prints `level: message` and its help on standard error.
pub fn tell(level: &str, message: impl Display, help: Option<&str>) {
    let help = help.map(|help| format!("help: {help}\n")).unwrap_or_default();
    let _ = std::io::stderr().write_all(printable(&format!("{level}: {message}\n{help}")).as_bytes());
}

/// Neutralises control characters, so that tenants' data cannot send escape sequences to the operator's terminal.
pub fn printable(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() && letter != '\n' && letter != '\t', "\u{fffd}")
}

pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    grid(header.map(str::to_owned).into(), rows.into_iter().map(Vec::from))
}

/// A table of these fields of an answer's objects, or of its one object.
pub fn columns(answer: &serde_json::Value, fields: &[&str]) -> String {
    use serde_json::Value;
    let cell = |value: &Value| match value {
        Value::Array(items) => items.iter().map(word).collect::<Vec<_>>().join(" "),
        Value::Bool(is_so) => if *is_so { "yes" } else { "no" }.to_owned(),
        Value::Object(object) if object.is_empty() => String::new(),
        _ => word(value).parse::<DateTime<Utc>>().map_or_else(|_| word(value), time),
    };
    let title = |field: &&str| {
        field
            .chars()
            .flat_map(|letter| letter.is_uppercase().then_some(' ').into_iter().chain(letter.to_uppercase()))
            .collect()
    };
    match answer.as_array().map_or(std::slice::from_ref(answer), Vec::as_slice) {
        [] => "None.".into(),
        rows => grid(
            fields.iter().map(title).collect(),
            rows.iter().map(|row| fields.iter().map(|field| cell(&row[field])).collect()),
        ),
    }
}

/// Writes these fields of objects to standard output, so that a spreadsheet takes none for a formula.
pub struct CsvWriter<'a> {
    writer: csv::Writer<std::io::Stdout>,
    fields: &'a [&'a str],
}

impl<'a> CsvWriter<'a> {
    pub fn start(fields: &'a [&'a str]) -> Result<Self, Failure> {
        let mut writer = csv::Writer::from_writer(std::io::stdout());
        writer.write_record(fields).map_err(std::io::Error::from)?;
        Ok(Self { writer, fields })
    }

    pub fn write(&mut self, rows: &[serde_json::Value]) -> Result<(), Failure> {
        for row in rows {
            let cells = self.fields.iter().map(|field| escape_formula(&word(&row[field])).into_owned());
            self.writer.write_record(cells).map_err(std::io::Error::from)?;
        }
        Ok(self.writer.flush()?)
    }
}

fn grid(header: Vec<String>, rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = comfy_table::Table::new();
    table.load_preset(comfy_table::presets::NOTHING);
    if header.iter().any(|title| !title.is_empty()) {
        table.set_header(header);
    }
    table.add_rows(rows).column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// Names and values, without those that are empty.
pub fn fields<const N: usize>(fields: [(&str, String); N]) -> String {
    table(
        ["", ""],
        fields.into_iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| [name.to_owned(), value]),
    )
}

/// A bar that shows only on a terminal, and vanishes when it is dropped. With no length it is a spinner.
pub fn progress(message: impl Into<String>, length: Option<u64>) -> ProgressBar {
    let template =
        if length.is_some() { "{spinner} {msg} [{bar:30}] {pos}/{len} {elapsed}" } else { "{spinner} {msg} {elapsed}" };
    let style = ProgressStyle::with_template(template).expect("the templates are valid").progress_chars("=> ");
    let bar = ProgressBar::new(length.unwrap_or(0))
        .with_style(style)
        .with_message(message.into())
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}
