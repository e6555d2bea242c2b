//! sqlx, golang-migrate, goose and dbmate: `0001_name.sql`, at the top of the folder.

use super::{Layout, Number, Reader, sections, sql_stem, strip_suffix_of_any_case};
use crate::Finding;

pub(super) fn read(reader: &mut Reader) -> Option<Layout> {
    let mut paths = reader.sql_paths();
    paths.retain(|path| !path.contains('/') && path.starts_with(|first: char| first.is_ascii_digit()));
    let mut ups = Vec::new();
    let mut all_paired = true;
    for path in &paths {
        let stem = sql_stem(path)?;
        if strip_suffix_of_any_case(stem, ".down").is_some() {
            reader.leave_out_down(path);
            continue;
        }
        let paired = strip_suffix_of_any_case(stem, ".up");
        all_paired &= paired.is_some();
        let stem = paired.unwrap_or(stem);
        let (digits, name) = stem.split_once(['_', '-']).unwrap_or((stem, ""));
        match Number::parse(digits) {
            Some(number) => ups.push((number, name, path)),
            None => reader.refuse_misnamed(path, "0003_name.sql"),
        }
    }
    ups.sort();

    let tool_of = |path: &String| reader.files[path].text.as_deref().map(sections::tool);
    let tools: Vec<_> = ups.iter().map(|(.., path)| tool_of(path)).collect();
    let sectioned = tools.iter().flatten().flatten().next().copied();
    for ((number, name, path), tool) in ups.into_iter().zip(tools) {
        let Some(source) = reader.take(path, number.1, name) else { continue };
        let has_sql = tenantry_tenant_schema::sql::statements(&source.sql).next().is_some();
        if sectioned.is_some() && tool == Some(None) && has_sql {
            let help = "start it with the same marker as the other files";
            reader.problems.push(Finding::new(path, "has no marker for its up section").help(help));
        }
    }
    (!paths.is_empty()).then(|| sectioned.unwrap_or(if all_paired { Layout::GolangMigrate } else { Layout::Sqlx }))
}
