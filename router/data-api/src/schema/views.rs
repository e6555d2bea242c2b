//! Which column of a table a view's column shows. PostgreSQL keeps that only in the view's parse tree.

use std::collections::HashMap;

use super::read::ColumnId;

/// For the columns of `views`, each given as its id and its tree. A view of a view is followed to the table.
pub(super) fn origins<'a>(views: impl Iterator<Item = (u32, &'a str)>) -> HashMap<ColumnId, ColumnId> {
    let direct: HashMap<_, _> = views
        .flat_map(|(view, tree)| targets(tree).into_iter().map(move |(number, origin)| ((view, number), origin)))
        .collect();
    // Replacing a view can make a cycle.
    let last =
        |column: &ColumnId| std::iter::successors(Some(column), |next| direct.get(next)).take(32).last().copied();
    direct.keys().filter_map(|column| Some((*column, last(column)?))).collect()
}

/// The outermost query's columns that are plain columns of a relation.
fn targets(tree: &str) -> Vec<(i16, ColumnId)> {
    let (mut found, mut depth, mut start, mut escaped) = (Vec::new(), 0, 0, false);
    for (at, byte) in tree.bytes().enumerate() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'{' => {
                depth += 1;
                start = if depth == 2 { at } else { start };
            }
            b'}' => {
                found.extend(tree.get(start..at).filter(|_| depth == 2).and_then(target));
                depth -= 1;
            }
            _ => {}
        }
    }
    found
}

fn target(node: &str) -> Option<(i16, ColumnId)> {
    // The entry's own fields come after its expression, which may hold other entries.
    let node = node.strip_prefix("{TARGETENTRY ")?;
    let field = |name: &str| node.rsplit_once(name)?.1.split(' ').next();
    let table = field(" :resorigtbl ")?.parse().ok().filter(|table| *table != 0)?;
    Some((field(" :resno ")?.parse().ok()?, (table, field(" :resorigcol ")?.parse().ok()?)))
}
