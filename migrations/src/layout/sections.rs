//! The markers that tools put in comments. They are honoured in every layout, so that no down section ever runs.

use std::ops::Range;

use super::{Layout, line_ends::is_inside};
use crate::Finding;

enum Marker {
    Up { tool: Layout, no_transaction: bool },
    Down,
    NoTransaction,
    EndOfStatement,
    Substitution,
}

fn marker(line: &str) -> Option<Marker> {
    let comment = line.trim_start().strip_prefix("--").filter(|comment| comment.len() < 200)?.to_ascii_lowercase();
    Some(match comment.split_whitespace().collect::<Vec<_>>()[..] {
        ["+goose" | "+migrate", "up", ref options @ ..] => {
            Marker::Up { tool: Layout::Goose, no_transaction: options.contains(&"notransaction") }
        }
        ["migrate:up", ref options @ ..] => {
            Marker::Up { tool: Layout::Dbmate, no_transaction: options.contains(&"transaction:false") }
        }
        ["+goose" | "+migrate", "down", ..]
        | ["migrate:down", ..]
        | ["--", "create", "above", "/", "drop", "below", "----"] => Marker::Down,
        ["+goose", "no", "transaction"] | ["no-transaction"] => Marker::NoTransaction,
        ["+goose" | "+migrate", "statementend"] => Marker::EndOfStatement,
        ["+goose", "envsub", "on"] => Marker::Substitution,
        _ => return None,
    })
}

/// The tool whose up marker the file has.
pub(super) fn tool(text: &str) -> Option<Layout> {
    text.lines().find_map(|line| match marker(line)? {
        Marker::Up { tool, .. } => Some(tool),
        _ => None,
    })
}

/// The file with its down sections blanked, and whether it asks to run outside a transaction.
///
/// What looks like a marker inside one of `values` is none.
pub(super) fn up(path: &str, text: &str, values: fn(&str) -> Vec<Range<usize>>) -> Result<(String, bool), Finding> {
    // Drizzle ends a statement here, with or without a semicolon.
    const BREAKPOINT: &str = "--> statement-breakpoint";
    let inside = if text.contains(BREAKPOINT) { values(text) } else { Vec::new() };
    let mut ended = String::new();
    let mut copied = 0;
    for (at, _) in text.match_indices(BREAKPOINT).filter(|(at, _)| !is_inside(&inside, *at)) {
        ended.extend([&text[copied..at], ";"]);
        copied = at + BREAKPOINT.len();
    }
    let text = ended + &text[copied..];
    let lines = || {
        let starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1));
        starts.zip(text.split_terminator('\n'))
    };
    let inside = if lines().any(|(_, line)| marker(line).is_some()) { values(&text) } else { Vec::new() };
    let marker_at = |start, line: &str| marker(line).filter(|_| !is_inside(&inside, start));
    if !lines().any(|(start, line)| marker_at(start, line).is_some()) {
        return Ok((text, false));
    }
    let mut sql = String::new();
    let mut in_up = true;
    let mut unwrapped = false;
    for (number, (start, mut line)) in (1..).zip(lines()) {
        match marker_at(start, line) {
            Some(Marker::Up { no_transaction, .. }) => {
                (in_up, line) = (true, ";");
                unwrapped |= no_transaction;
            }
            Some(Marker::Down) => in_up = false,
            Some(Marker::NoTransaction) => unwrapped = true,
            Some(Marker::EndOfStatement) => line = ";",
            Some(Marker::Substitution) if in_up => {
                let help = "write the values into the file: a release is the same wherever it runs";
                return Err(Finding::new(path, "environment variables are not substituted").at(number).help(help));
            }
            _ => {}
        }
        sql += if in_up { line } else { "" };
        sql.push('\n');
    }
    // An edit to the down section must not change the checksum.
    sql.truncate(sql.trim_end().len());
    Ok((sql, unwrapped))
}
