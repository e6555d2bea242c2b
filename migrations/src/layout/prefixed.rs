//! refinery and Flyway: `V1__name.sql`, in any subfolder.

use super::{Layout, Number, Order, Reader, placeholders::fill_schema, sql_stem};

struct Name {
    version: Vec<Number>,
    prefix: char,
    description: String,
    path: String,
}

impl Name {
    fn parse(path: &str) -> Option<Self> {
        let (head, description) = sql_stem(path)?.split_once("__")?;
        let prefix = head.chars().next().filter(|prefix| "VUBR".contains(*prefix))?;
        let mut version = match (prefix, &head[1..]) {
            ('R', "") => Vec::new(),
            ('R', _) => return None,
            (_, version) => version.split(['.', '_']).map(Number::parse).collect::<Option<_>>()?,
        };
        // 1.0 is 1.
        while version.len() > 1 && version.last() == Number::parse("0").as_ref() {
            version.pop();
        }
        Some(Self { version, prefix, description: description.to_owned(), path: path.to_owned() })
    }
}

/// Whether a file is, or was meant to be, in this layout.
pub(super) fn claims(path: &str) -> bool {
    let stem = sql_stem(path).unwrap_or_default().trim_start().to_ascii_uppercase();
    let versioned = stem.strip_prefix(['V', 'U', 'B', 'R']).is_some_and(|rest| {
        let after_gap = rest.trim_start_matches(['_', '-', '.', ' ']);
        rest.starts_with("__")
            || (after_gap.starts_with(|first: char| first.is_ascii_digit())
                && (stem.starts_with('V') || rest.contains("__")))
    });
    versioned || stem.starts_with("R_")
}

pub(super) fn read(reader: &mut Reader) -> Option<Layout> {
    let paths = reader.sql_paths();
    if !paths.iter().any(|path| claims(path) && (!path.contains('/') || Name::parse(path).is_some())) {
        return None;
    }
    let mut names = Vec::new();
    for path in &paths {
        match Name::parse(path) {
            Some(name) => names.push(name),
            None if claims(path)
                || sql_stem(path).is_some_and(|stem| stem.starts_with(|first: char| first.is_ascii_digit())) =>
            {
                reader.refuse_misnamed(path, "V3__name.sql, with a capital V and two underscores");
            }
            None => {}
        }
    }
    names.sort_by_cached_key(|name| (name.prefix == 'R', name.version.clone(), name.description.replace('_', " ")));

    let versions = |prefix: char| names.iter().filter(move |name| name.prefix == prefix).map(|name| &name.version);
    let has_undo = versions('U').any(|undo| versions('V').any(|version| version == undo));
    let flyway = has_undo
        || names.iter().any(|name| name.version.len() != 1 || name.prefix == 'B')
        || reader.files.keys().any(|path| path.ends_with(".java") || path.ends_with(".conf"));
    // A baseline file is a shortcut through the versions before it, so it is needed only once they are gone.
    let baseline = versions('B').max().filter(|baseline| versions('V').all(|version| version >= *baseline));

    for Name { version, prefix, description, path } in &names {
        match prefix {
            'U' if flyway => reader.leave_out_down(path),
            'B' if baseline != Some(version) => reader.leave_out(path, "other files give the same schema"),
            'V' if baseline == Some(version) => reader.leave_out(path, "the baseline file of this version replaces it"),
            _ => {
                let dotted = version.iter().map(|part| part.1.as_str()).collect::<Vec<_>>().join(".");
                let key = if *prefix == 'R' { format!("R__{description}") } else { dotted };
                let unwrapped = reader.take_false_setting(&format!("{path}.conf"), "executeInTransaction");
                let Some(source) = reader.take(path, key, description) else { continue };
                source.no_transaction |= unwrapped;
                source.order = match prefix {
                    'R' => Order::Repeatable,
                    'U' => Order::Unversioned,
                    _ => Order::Versioned,
                };
                source.former_sql.iter_mut().chain([&mut source.sql]).for_each(fill_schema);
            }
        }
    }
    Some(if flyway { Layout::Flyway } else { Layout::Refinery })
}
