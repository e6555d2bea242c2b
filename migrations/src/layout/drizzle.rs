//! Drizzle: `meta/_journal.json` says which files run, and in what order.

use serde::Deserialize;

use super::{Layout, Reader, sql_stem};
use crate::Finding;

const JOURNAL: &str = "meta/_journal.json";

#[derive(Deserialize)]
struct Journal {
    entries: Vec<JournalEntry>,
}

#[derive(Deserialize)]
struct JournalEntry {
    tag: String,
}

pub(super) fn read(reader: &mut Reader) -> Option<Layout> {
    let text = reader.files.remove(JOURNAL)?.text.unwrap_or_default();
    let entries = serde_json::from_str(&text).map(|journal: Journal| journal.entries).unwrap_or_else(|error| {
        let problem = Finding::new(JOURNAL, format!("is not a Drizzle journal: {error}"));
        reader.problems.push(problem.help("look for a merge conflict in it"));
        Vec::new()
    });
    let paths = reader.sql_paths();
    let by_tag: std::collections::HashMap<_, _> =
        paths.iter().filter(|path| !path.contains('/')).filter_map(|path| Some((sql_stem(path)?, path))).collect();
    for JournalEntry { tag } in entries {
        match by_tag.get(tag.as_str()) {
            Some(path) => drop(reader.take(path, tag.clone(), tag.split_once('_').map_or("", |(_, name)| name))),
            None => reader
                .problems
                .push(Finding::new(JOURNAL, format!("lists {tag}.sql, which is missing")).help("restore the file")),
        }
    }
    for path in reader.sql_paths() {
        reader.leave_out(&path, "Drizzle's journal does not list it");
    }
    reader.files.retain(|path, _| !(path.starts_with("meta/") && path.ends_with("snapshot.json")));
    Some(Layout::Drizzle)
}
