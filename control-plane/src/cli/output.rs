//! What the command line prints: results on standard output, and everything else on standard error.

use std::{
    fmt::Display,
    io::{IsTerminal, Write},
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use chrono::{DateTime, Utc};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use tenantry_migrations::Finding;

use crate::error::{ApiError, ErrorBody};

const MAX_PROBLEMS_SHOWN: usize = 50;

/// Why a command exits with 1.
#[derive(Debug)]
pub struct Failure(pub Box<ErrorBody>);

impl Failure {
    pub fn new(code: &str, message: impl ToString) -> Self {
        ApiError::invalid(code, message).into()
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.0.details.insert("help".into(), help.into().into());
        self
    }

    pub fn is(&self, code: &str) -> bool {
        self.0.code == code
    }
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        Self(error.body)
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
        let ErrorBody { message, details, .. } = &*failure.0;
        let problems: Vec<Finding> =
            details.get("problems").and_then(|list| serde_json::from_value(list.clone()).ok()).unwrap_or_default();
        for problem in problems.iter().take(MAX_PROBLEMS_SHOWN) {
            tell("error", problem, problem.help.as_deref());
        }
        match problems.len() {
            0 => tell("error", message, details.get("help").and_then(|help| help.as_str())),
            count if count > MAX_PROBLEMS_SHOWN => {
                tell("error", format_args!("and {} more", count - MAX_PROBLEMS_SHOWN), None)
            }
            _ => {}
        }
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

/// Tenants' data must not steer the operator's terminal.
pub fn printable(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() && letter != '\n' && letter != '\t', "\u{fffd}")
}

pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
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

/// A value as the API spells it. Nothing is the empty text.
pub fn word(value: &impl Serialize) -> String {
    match serde_json::json!(value) {
        serde_json::Value::String(text) => text,
        serde_json::Value::Null => String::new(),
        other => other.to_string(),
    }
}

pub fn time(time: impl Into<Option<DateTime<Utc>>>) -> String {
    time.into().map(|time| time.format("%Y-%m-%d %H:%M:%S UTC").to_string()).unwrap_or_default()
}

pub fn count(count: impl TryInto<i64>, thing: &str) -> String {
    match count.try_into().unwrap_or(i64::MAX) {
        1 => format!("1 {thing}"),
        count => format!("{count} {thing}s"),
    }
}

/// The first few of a list, and how many more there are in all.
pub fn some_of<'a>(items: impl IntoIterator<Item = &'a str>, total: usize) -> String {
    let shown: Vec<_> = items.into_iter().take(20).collect();
    let more = total.checked_sub(shown.len()).filter(|more| *more > 0).map(|more| format!(" and {more} more"));
    shown.join(", ") + &more.unwrap_or_default()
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

/// For commands that destroy something.
#[derive(clap::Args)]
pub struct Confirmation {
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Confirmation {
    /// On a terminal, has the operator type `name`. Anywhere else only `--yes` will do.
    pub fn ask(&self, consequence: &str, name: &str) -> Result<(), Failure> {
        if self.yes {
            return Ok(());
        }
        if !std::io::stdin().is_terminal() || !std::io::stderr().is_terminal() {
            return Err(Failure::new("unconfirmed", format!("this would {consequence}")).help("add --yes to confirm"));
        }
        eprint!("This will {consequence}. Type {name} to confirm: ");
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        if answer.trim().eq_ignore_ascii_case(name) {
            Ok(())
        } else {
            Err(Failure::new("unconfirmed", "nothing was changed"))
        }
    }
}
