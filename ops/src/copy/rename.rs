//! Rewrites the schema names in a dump that do not exist where it is loaded.

use tenantry_tenant_schema::{
    EXTENSIONS_SCHEMA, Ident, Placement, literal,
    sql::{Kind, Statement, statements},
};

use super::Origin;

/// A `COPY` or a `setval` on an object in the schema `from`, turned to the one in `to`. `None` for any other statement.
pub(super) fn schema(statement: &Statement<'_>, from: &Ident, to: &Ident) -> Option<String> {
    let with_token = |statement: &Statement<'_>, at: usize, new: &str| {
        let (before, rest) = statement.sql().split_at(statement.offset(at) - statement.offset(0));
        [before, new, &rest[statement.text(at).len()..]].concat()
    };
    let moved = |statement: &Statement<'_>, at: usize| {
        (statement.name(at)? == from.as_str()).then(|| with_token(statement, at, &to.to_string()))
    };
    if statement.starts_with("copy") {
        moved(statement, 1)
    } else if statement.starts_with("select pg_catalog . setval (") {
        let sequence = statement.string(5)?.replace("''", "'");
        let sequence = moved(&statements(&sequence).next()?, 0)?;
        Some(with_token(statement, 5, &literal(&sequence)))
    } else {
        None
    }
}

/// The schema and the name of what a `COPY` or a `setval` writes to.
pub(super) fn subject(statement: &Statement<'_>) -> Option<(String, String)> {
    let at =
        |statement: &Statement<'_>, at| Some((statement.name(at)?.into_owned(), statement.name(at + 2)?.into_owned()));
    if statement.starts_with("select pg_catalog . setval (") {
        let sequence = statement.string(5)?.replace("''", "'");
        let sequence = statements(&sequence).next()?;
        at(&sequence, 0)
    } else {
        at(statement, 1).filter(|_| statement.starts_with("copy"))
    }
}

/// An adopted schema may find its extensions in `public`, and its copy finds them in [`EXTENSIONS_SCHEMA`].
pub(super) fn extensions(text: String, target: &Placement, origin: &Origin) -> String {
    let places = origin.extensions.iter().filter_map(|extension| Some(extension.schema.as_ref()?.as_str()));
    let moved: Vec<_> = places.filter(|place| !["pg_catalog", EXTENSIONS_SCHEMA].contains(place)).collect();
    if moved.is_empty() || origin.schema != target.schema || target.schema.as_str() == "public" {
        return text;
    }
    let mut renamed = String::new();
    let mut done = 0;
    for statement in statements(&text) {
        let is_routine = statement.starts_with("create function|procedure");
        for at in statement.positions() {
            let is_qualifier = statement.has_at(at + 1, ".") && !statement.has_at(at.wrapping_sub(1), ".");
            let new = if is_qualifier && statement.name(at).is_some_and(|name| moved.contains(&name.as_ref())) {
                EXTENSIONS_SCHEMA.to_owned()
            } else if is_routine && statement.kind(at) == Kind::DollarString {
                // As a migration's `public.` is rewritten for an extension's object.
                let rename = |body: String, place: &Ident| {
                    body.replace(&format!("{place}."), &format!("\"{EXTENSIONS_SCHEMA}\"."))
                };
                moved
                    .iter()
                    .flat_map(|place| Ident::new(place))
                    .fold(statement.text(at).to_owned(), |body, place| rename(body, &place))
            } else {
                continue;
            };
            renamed.extend([&text[done..statement.offset(at)], &new]);
            done = statement.offset(at) + statement.text(at).len();
        }
    }
    renamed + &text[done..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_schema_is_renamed_whatever_it_is_called() {
        for (from, sql, expected) in [
            (
                "log",
                "SELECT pg_catalog.setval('log.log', 2, true)",
                Some(r#"SELECT pg_catalog.setval('"to".log', 2, true)"#),
            ),
            (
                "o'b",
                r#"SELECT pg_catalog.setval('"o''b"."it''s"', 2)"#,
                Some(r#"SELECT pg_catalog.setval('"to"."it''s"', 2)"#),
            ),
            ("A-b", r#"COPY "A-b".t (id) FROM stdin"#, Some(r#"COPY "to".t (id) FROM stdin"#)),
            ("log", "COPY blog.t (id) FROM stdin", None),
            ("log", "SET search_path = log", None),
        ] {
            let [from, to] = [from, "to"].map(|name| Ident::new(name).unwrap());
            assert_eq!(schema(&statements(sql).next().unwrap(), &from, &to).as_deref(), expected);
        }
    }
}
