//! Diesel and Prisma: a subfolder for each migration.

use std::collections::BTreeMap;

use super::{Layout, Reader, sql_stem};

pub(super) fn read(reader: &mut Reader) -> Option<Layout> {
    let paths = reader.sql_paths();
    let mut folders: BTreeMap<&str, Vec<&String>> = BTreeMap::new();
    for path in &paths {
        if let Some((folder, _)) = path.split_once('/').filter(|(_, file)| !file.contains('/')) {
            folders.entry(folder).or_default().push(path);
        }
    }
    let is = |path: &str, stem: &str| sql_stem(path).is_some_and(|other| other.eq_ignore_ascii_case(stem));
    let (layout, up) = [(Layout::Diesel, "up"), (Layout::Prisma, "migration")]
        .into_iter()
        .find(|(_, up)| folders.values().flatten().any(|path| is(path, up)))?;

    let mut ups = Vec::new();
    for (folder, paths) in folders {
        let (version, name) = folder.split_once('_').unwrap_or((folder, ""));
        // Both tools compare these as text.
        let key = if layout == Layout::Diesel { version.replace('-', "") } else { folder.to_owned() };
        let complete = paths.iter().any(|path| is(path, up));
        for path in paths {
            if is(path, up) {
                ups.push((key.clone(), name, folder, path));
            } else if !complete && folder.starts_with(|first: char| first.is_ascii_digit()) {
                reader.refuse_misnamed(path, &format!("{folder}/{up}.sql"));
            } else if is(path, "down") {
                reader.leave_out_down(path);
            }
        }
    }
    ups.sort();
    for (key, name, folder, path) in ups {
        let unwrapped = reader.take_false_setting(&format!("{folder}/metadata.toml"), "run_in_transaction");
        reader.files.remove(&format!("{folder}/snapshot.json"));
        if let Some(source) = reader.take(path, key, name) {
            source.no_transaction |= unwrapped;
        }
    }
    reader.files.remove("migration_lock.toml");
    Some(layout)
}
