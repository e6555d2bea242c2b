//! `tenant export`: writes the files as they arrive, into a folder that gets its name only when it is whole.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::json;
use tenantry_api_types::{
    backups::{ExportFormat, ExportLine, ExportOptions},
    words::counted,
};

use crate::{
    client::Client,
    export_files::{self, BY_VERSION},
    flags::{flags, one_of},
    output::{Failure, Output, progress, tell},
};

#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    slug: String,
    /// A new or empty folder [default: SLUG-export]
    #[arg(long, short, value_name = "DIR")]
    output: Option<PathBuf>,
    #[command(flatten)]
    options: ExportOptionsFlags,
}

flags! {
    pub struct ExportOptionsFlags for ExportOptions {
        /// What to write
        #[arg(long, default_value = "sql", value_parser = one_of::<ExportFormat>())]
        format: ExportFormat,
        /// In CSV, do not put ' before text that a spreadsheet would run as a formula
        #[arg(long)]
        exact: bool,
        /// Replace values as the `@mask` rules in the columns' comments say, and leave out files
        #[arg(long)]
        mask: bool,
    }
}

pub async fn run(
    Arguments { slug, output: folder, options }: Arguments,
    client: &Client,
    output: &Output,
) -> Result<(), Failure> {
    let folder = std::path::absolute(folder.unwrap_or_else(|| format!("{slug}-export").into()))?;
    if folder.is_file() || fs::read_dir(&folder).is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(Failure::new("exists", format!("{} is not empty", folder.display())).help("give another --output"));
    }
    let unwritable = |error| Failure::new("failed", format!("cannot write {}: {error}", folder.display()));
    let spinner = progress(format!("Exporting {slug}"), None);
    let mut lines = client.lines(client.post(&["tenants", &slug, "export"], &ExportOptions::from(options))).await?;
    let parent = folder.parent().unwrap_or(Path::new("/"));
    let draft = fs::create_dir_all(parent)
        .and_then(|()| tempfile::Builder::new().prefix(".export").tempdir_in(parent))
        .map_err(unwritable)?;
    let mut names = Vec::new();
    let mut file = None;
    let mut objects = 0;
    let mut renamed = 0;
    let mut warnings = Vec::new();
    while let Some(batch) = lines.next().await {
        for line in batch {
            match line {
                ExportLine::File(name) => {
                    file = Some(
                        File::create_new(draft.path().join(Path::new(&name).file_name().unwrap_or_default()))
                            .map_err(unwritable)?,
                    );
                    names.push(name);
                }
                ExportLine::Text(text) => {
                    file.iter_mut().try_for_each(|file| file.write_all(text.as_bytes())).map_err(unwritable)?
                }
                ExportLine::Object { bucket, name, version } => {
                    let (created, has_name) =
                        export_files::create(draft.path(), &bucket, &name, version).map_err(unwritable)?;
                    file = Some(created);
                    objects += 1;
                    renamed += usize::from(!has_name);
                }
                ExportLine::Bytes(text) => {
                    let bytes = BASE64_STANDARD.decode(text).map_err(|error| Failure::new("export_failed", error))?;
                    file.iter_mut().try_for_each(|file| file.write_all(&bytes)).map_err(unwritable)?
                }
                ExportLine::Warning(warning) => warnings.push(warning),
                ExportLine::End { error: Some(error) } => return Err(Failure::new("export_failed", error)),
                ExportLine::End { error: None } => {
                    fs::rename(draft.path(), &folder).map_err(unwritable)?;
                    drop(spinner);
                    warnings.extend((renamed > 0).then(|| {
                        let files = counted(renamed, "file");
                        format!("{BY_VERSION} has {files} whose name cannot be a path; `version` in storage.objects tells which")
                    }));
                    warnings.iter().for_each(|warning| tell("warning", warning, None));
                    let mut result = json!({ "folder": folder.to_string_lossy(), "files": names });
                    if objects > 0 {
                        result["storedFiles"] = json!(objects);
                    }
                    let written = counted(names.len() + objects, "file");
                    output.show(&result, |_| format!("Wrote {written} to {}.", folder.display()));
                    return Ok(());
                }
            }
        }
    }
    Err(Failure::new("no_server", "the export was cut off, so nothing was kept"))
}
