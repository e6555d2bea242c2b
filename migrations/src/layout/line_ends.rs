//! Distinguishes a file's line ends from carriage returns inside its string values.

use std::ops::Range;

use tenantry_tenant_schema::sql::{Kind, statements};

/// Where the strings, quoted names and rows of `COPY` are, in order. One that never ends is not counted.
pub(crate) fn values(sql: &str) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    for statement in statements(sql) {
        let quoted = statement.positions().filter(|at| !matches!(statement.kind(*at), Kind::Word | Kind::Other));
        found.extend(quoted.map(|at| statement.offset(at)..statement.offset(at) + statement.text(at).len()));
        found.extend(statement.copy_data);
    }
    found.retain(|value| value.end < sql.len() || sql.ends_with(['\'', '"', '$']));
    found
}

pub(crate) fn is_inside(values: &[Range<usize>], offset: usize) -> bool {
    values.get(values.partition_point(|value| value.end <= offset)).is_some_and(|value| value.start <= offset)
}

/// No byte-order mark, and `\n` for every line end. In a value, only the file's usual line end counts as one.
pub(super) fn normalise(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}');
    if !text.contains('\r') {
        return text.to_owned();
    }
    let values = values(&text.replace('\r', "\n"));
    let ends = || {
        text.match_indices(['\r', '\n']).filter_map(|(at, end)| match end {
            "\n" if text[..at].ends_with('\r') => None,
            "\r" if text[at..].starts_with("\r\n") => Some((at, "\r\n")),
            _ => Some((at, end)),
        })
    };
    let count = |kind: &&str| ends().filter(|(at, end)| end == kind && !is_inside(&values, *at)).count();
    // In a tie, the last wins.
    let usual = ["\r", "\r\n", "\n"].into_iter().max_by_key(count);
    let mut sql = String::with_capacity(text.len());
    let mut copied = 0;
    for (at, end) in ends().filter(|(at, end)| Some(*end) == usual || !is_inside(&values, *at)) {
        sql += &text[copied..at];
        sql.push('\n');
        copied = at + end.len();
    }
    sql + &text[copied..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_keeps_the_carriage_returns_that_are_not_the_files_line_ends() {
        for (saved, read) in [
            ("SELECT 'a\rb', 'c\r\nd';\n", "SELECT 'a\rb', 'c\r\nd';\n"),
            ("SELECT 'a\r\nb'", "SELECT 'a\r\nb'"),
            ("SELECT 'a\rb', $$c\r\nd\r\r\n$$;\r\n", "SELECT 'a\rb', $$c\nd\r\n$$;\n"),
            ("-- it's\rSELECT 'a\rb';\r", "-- it's\nSELECT 'a\nb';\n"),
            ("SELECT 1;\r\nSELECT 'a\r\n';\nSELECT 2;\n", "SELECT 1;\nSELECT 'a\r\n';\nSELECT 2;\n"),
            ("COPY t FROM stdin CSV;\n\"a\r\nb\"\n\\.\n", "COPY t FROM stdin CSV;\n\"a\r\nb\"\n\\.\n"),
            ("COPY t FROM stdin;\r\nit's\r\n\\.\r\n", "COPY t FROM stdin;\nit's\n\\.\n"),
        ] {
            assert_eq!(normalise(saved), read);
        }
    }
}
