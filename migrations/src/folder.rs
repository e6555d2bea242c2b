//! Reads a migration folder from disk, within limits.

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use crate::{Finding, text};

const MAX_FILES: usize = 20_000;
const MAX_DEPTH: usize = 8;
pub const MAX_FILE_BYTES: usize = 100 << 20;
pub const MAX_FOLDER_BYTES: usize = 200 << 20;

/// A file of a migration folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    /// Relative to the folder, with `/` between its parts.
    pub path: String,
    /// Absent for files that only need to be named.
    #[serde(default)]
    pub text: Option<String>,
    /// Set instead of `text` when a line is neither UTF-8 nor UTF-16. That matters only if the file would run.
    #[serde(default, rename = "unreadableLine", skip_serializing_if = "Option::is_none")]
    pub unreadable_line: Option<u32>,
}

/// Refuses a folder as soon as it passes a limit.
#[derive(Default)]
pub(crate) struct FolderLimits {
    files: usize,
    bytes: usize,
}

impl FolderLimits {
    pub(crate) fn add(&mut self, path: &str, bytes: usize) -> Result<(), Finding> {
        self.files += 1;
        self.bytes += bytes;
        let excess = if bytes > MAX_FILE_BYTES {
            format!("a file may have at most {} MB", MAX_FILE_BYTES >> 20)
        } else if self.bytes > MAX_FOLDER_BYTES {
            format!("a folder may have at most {} MB of SQL", MAX_FOLDER_BYTES >> 20)
        } else if self.files > MAX_FILES {
            format!("a folder may have at most {MAX_FILES} files")
        } else if path.len() > 1000 || path.split('/').count() > MAX_DEPTH || path.contains('\0') {
            format!("a path may have at most {MAX_DEPTH} levels and 1,000 bytes")
        } else {
            return Ok(());
        };
        Err(Finding::new(path, excess)
            .help("give the folder that holds only the migrations, and load bulk data another way"))
    }
}

fn needs_text(path: &str) -> bool {
    let path = path.to_ascii_lowercase();
    [".sql", ".sql.conf", "/metadata.toml", "meta/_journal.json"].iter().any(|end| path.ends_with(end))
}

/// Lists a folder, or a single file, and reads the files whose text matters. Hidden files are passed over.
pub fn read_folder(root: &Path) -> Result<Vec<File>, Finding> {
    let mut found = Vec::new();
    let name = root.file_name().filter(|_| root.is_file()).unwrap_or_default();
    list(root.to_owned(), name.to_string_lossy().into_owned(), &mut found, &mut FolderLimits::default())?;
    found.sort();
    let read = |(path, location): (String, PathBuf)| {
        let text = needs_text(&path)
            .then(|| fs::read(&location))
            .transpose()
            .map_err(|error| unreadable(&location, &error))?;
        let text = text.map(|bytes| text::decode_verbatim(&bytes)).transpose();
        Ok(File { path, unreadable_line: text.as_ref().err().map(|error| error.line), text: text.unwrap_or_default() })
    };
    found.into_iter().map(read).collect()
}

fn unreadable(location: &Path, error: &std::io::Error) -> Finding {
    Finding::new(&location.to_string_lossy(), format!("cannot be read: {error}"))
        .help("check the path and its permissions")
}

fn list(
    location: PathBuf,
    path: String,
    found: &mut Vec<(String, PathBuf)>,
    limits: &mut FolderLimits,
) -> Result<(), Finding> {
    let metadata = match fs::metadata(&location) {
        Ok(metadata) => Some(metadata),
        // A dangling link to something that would not run is only a name.
        Err(_) if !path.is_empty() && !needs_text(&path) => None,
        Err(error) => return Err(unreadable(&location, &error)),
    };
    let metadata = metadata.as_ref();
    limits.add(&path, metadata.filter(|_| needs_text(&path)).map_or(0, |metadata| metadata.len() as usize))?;
    if metadata.is_some_and(fs::Metadata::is_dir) {
        for entry in fs::read_dir(&location).map_err(|error| unreadable(&location, &error))? {
            let entry = entry.map_err(|error| unreadable(&location, &error))?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if !name.starts_with('.') {
                list(entry.path(), if path.is_empty() { name } else { format!("{path}/{name}") }, found, limits)?;
            }
        }
    } else if needs_text(&path) && !metadata.is_some_and(fs::Metadata::is_file) {
        return Err(Finding::new(&path, "is not a regular file").help("remove it from the folder"));
    } else {
        found.push((path, location));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_taken_at_each_limit_and_refused_just_past_it() {
        let refusal = |files: &[(String, usize)]| {
            let mut limits = FolderLimits::default();
            files.iter().find_map(|(path, bytes)| limits.add(path, *bytes).err()).map(|finding| finding.to_string())
        };
        for past in [0, 1] {
            let file = |bytes| ("V1__a.sql".to_owned(), bytes);
            for (files, words) in [
                (vec![file((100 << 20) + past)], "at most 100 MB"),
                (vec![file(100 << 20), file(100 << 20), file(past)], "at most 200 MB"),
                (vec![file(0); 20_000 + past], "at most 20000 files"),
                (vec![("a/".repeat(7 + past) + "V1__a.sql", 0)], "at most 8 levels"),
                (vec![("a".repeat(1000 + past), 0)], "1,000 bytes"),
            ] {
                assert_eq!(refusal(&files).map(|text| text.contains(words)), (past == 1).then_some(true), "{words}");
            }
        }
    }
}
