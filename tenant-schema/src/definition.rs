//! Whether two printed definitions say the same.
//!
//! PostgreSQL prints some expressions differently once they have been dumped and loaded, and a routine's body names its
//! schema in whatever way its author did.

use crate::{EXTENSIONS_SCHEMA, sql::statements};

/// Definitions that nest deeper are compared as text.
const MAX_DEPTH: usize = 200;

pub fn same(left: &str, right: &str) -> bool {
    left == right || {
        let [left, right] = [left, right].map(without_schemas);
        left == right || tree(&left).is_some_and(|left| Some(left) == tree(&right))
    }
}

/// A schema tenant finds in two schemas what a database tenant finds in `public`.
fn without_schemas(definition: &str) -> String {
    let mut text = definition.to_owned();
    for qualifier in ["public.", "\"public\".", &format!("\"{EXTENSIONS_SCHEMA}\".")] {
        let lower = text.to_ascii_lowercase();
        lower.rmatch_indices(qualifier).for_each(|(at, _)| text.replace_range(at..at + qualifier.len(), ""));
    }
    let lines = text.split('\n').map(|line| match line.strip_prefix(" SET search_path TO ") {
        Some(path) => {
            let mut schemas: Vec<_> = path.split(", ").collect();
            schemas.dedup_by(|next, first| *first == "'public'" && ["'public'", "'extensions'"].contains(next));
            format!(" SET search_path TO {}", schemas.join(", "))
        }
        None => line.to_owned(),
    });
    lines.collect::<Vec<_>>().join("\n")
}

#[derive(Clone, PartialEq)]
enum Node<'a> {
    Token(&'a str),
    Round(Vec<Node<'a>>),
    Square(Vec<Node<'a>>),
}

use Node::{Round, Square, Token};

fn tree(definition: &str) -> Option<Vec<Node<'_>>> {
    let mut open = vec![Vec::new()];
    for statement in statements(definition) {
        for token in statement.positions().map(|at| statement.text(at)).chain([";"]) {
            let node = match token {
                "(" | "[" if open.len() > MAX_DEPTH => return None,
                "(" | "[" => {
                    open.push(Vec::new());
                    continue;
                }
                ")" => Round(flatten(flatten(open.pop()?, "AND"), "OR")),
                "]" => Square(open.pop()?),
                _ => Token(token),
            };
            let nodes = open.last_mut()?;
            nodes.push(node);
            cast_each_element(nodes);
            drop_default_alias(nodes);
        }
    }
    open.pop().filter(|_| open.is_empty())
}

/// `(a AND b) AND c` is `a AND b AND c`. PostgreSQL prints each such chain in parentheses of its own.
fn flatten<'a>(nodes: Vec<Node<'a>>, operator: &'static str) -> Vec<Node<'a>> {
    let is_chain = |nodes: &[Node<'_>]| {
        nodes.contains(&Token(operator)) && !nodes.iter().any(|node| matches!(node, Token("SELECT" | "BETWEEN")))
    };
    if !is_chain(&nodes) {
        return nodes;
    }
    let operands = nodes.split(|node| *node == Token(operator)).map(|operand| match operand {
        [Round(inner)] if is_chain(inner) => &inner[..],
        _ => operand,
    });
    operands.collect::<Vec<_>>().join(&Token(operator))
}

/// A closing `(ARRAY[a, b])::text[]` is `ARRAY[(a)::text, (b)::text]`.
fn cast_each_element(nodes: &mut Vec<Node<'_>>) {
    let [.., Round(array), Token(":"), Token(":"), name @ Token(_), Square(bounds)] = &nodes[..] else { return };
    let ([Token("ARRAY"), Square(elements)], []) = (&array[..], &bounds[..]) else { return };
    let cast = |element: &[_]| vec![Round(element.to_vec()), Token(":"), Token(":"), name.clone()];
    let elements = elements.split(|node| *node == Token(",")).map(cast).collect::<Vec<_>>().join(&Token(","));
    nodes.splice(nodes.len() - 5.., [Token("ARRAY"), Square(elements)]);
}

/// A closing `'a'::text AS text` is `'a'::text`.
fn drop_default_alias(nodes: &mut Vec<Node<'_>>) {
    let [.., Token(value), Token(":"), Token(":"), Token(name), Token("AS"), Token(alias)] = nodes[..] else { return };
    if name == alias && (value == "NULL" || value.starts_with('\'')) {
        nodes.truncate(nodes.len() - 2);
    }
}

#[cfg(test)]
mod tests {
    use super::same;

    const LISTED: &str = "CHECK (((s)::text = ANY ((ARRAY['a'::character varying, 'b'::character varying])::text[])))";

    #[test]
    fn what_a_dump_or_a_schemas_name_changes_is_no_difference() {
        for (left, right) in [
            (
                LISTED,
                "CHECK (((s)::text = ANY (ARRAY[('a'::character varying)::text, ('b'::character varying)::text])))",
            ),
            ("CHECK ((((a >= 1) AND (a <= 2)) AND b))", "CHECK (((a >= 1) AND (a <= 2) AND b))"),
            ("SELECT a UNION SELECT 'b'::text", "SELECT a UNION SELECT 'b'::text AS text"),
            ("AS $$ TABLE \"public\".t; TABLE PUBLIC.u $$", "AS $$ TABLE t; TABLE u $$"),
            (
                "f()\n SET search_path TO 'public', 'pg_temp'",
                "f()\n SET search_path TO 'public', 'extensions', 'pg_temp'",
            ),
        ] {
            assert!(same(left, right), "{left}");
        }
    }

    #[test]
    fn a_change_of_meaning_is_a_difference() {
        for (left, right) in [
            (
                LISTED,
                "CHECK (((s)::text = ANY (ARRAY[('a'::character varying)::text, ('c'::character varying)::text])))",
            ),
            ("CHECK (((a OR b) AND c))", "CHECK ((a OR (b AND c)))"),
            ("CHECK (((NOT (a AND b)) AND c))", "CHECK (((NOT a) AND b AND c))"),
            ("DEFAULT '((a AND b) AND c)'", "DEFAULT '(a AND b AND c)'"),
            ("f()\n SET search_path TO 'public'", "f()\n SET search_path TO 'public', 'pg_temp'"),
        ] {
            assert!(!same(left, right), "{left}");
        }
    }
}
