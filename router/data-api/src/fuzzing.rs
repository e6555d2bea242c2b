//! What must hold of the parser for any input. A target in `tests/fuzz` searches for one that breaks it.

use crate::query::{Node, Query, pairs};

/// A query string is refused, or each filter in it is kept, however it is percent-encoded.
pub fn check_query_string(text: &str) {
    fn conditions(node: &Node) -> usize {
        node.conditions.len() + node.embeds().map(|embed| conditions(&embed.node)).sum::<usize>()
    }
    let Ok(parameters) = pairs(text) else { return };
    let Ok(query) = Query::parse(&parameters) else { return };
    let filters = parameters.iter().filter(|(key, _)| {
        !matches!(key.as_ref(), "select" | "columns" | "on_conflict")
            && !matches!(key.rsplit('.').next(), Some("order" | "limit" | "offset"))
    });
    assert!((filters.count()..=parameters.len()).contains(&conditions(&query.root)), "{query:?}");
    let encoded = form_urlencoded::Serializer::new(String::new()).extend_pairs(&parameters).finish();
    assert_eq!(pairs(&encoded).and_then(|again| Query::parse(&again)).ok(), Some(query));
}
