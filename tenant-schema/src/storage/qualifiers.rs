//! Takes the names of adopted schemas out of definitions, so that these compare with any other tenant's.

use std::{borrow::Cow, ops::Range};

use crate::Placement;

pub(super) struct Qualifiers {
    /// Schema qualifiers, in each form that PostgreSQL may print.
    forms: Vec<String>,
    /// The schemas' names as strings.
    strings: Vec<String>,
}

impl Qualifiers {
    pub(super) fn of(placement: &Placement) -> Self {
        let schemas = std::iter::once(&placement.schema).chain(placement.borrowed());
        let adopted = schemas.filter(|schema| schema.as_str() != "public" && !schema.as_str().starts_with("tn_"));
        let strings = adopted.clone().flat_map(|schema| [schema.as_str().to_owned(), schema.to_string()]);
        let strings = strings.map(|name| format!("'{}'", name.replace('\'', "''"))).collect();
        let forms = adopted.flat_map(|schema| {
            let quoted = format!("{schema}.");
            let in_string = quoted.contains('\'').then(|| quoted.replace('\'', "''"));
            in_string.into_iter().chain([quoted, format!("{}.", schema.as_str())])
        });
        Self { forms: forms.collect(), strings }
    }

    pub(super) fn strip<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let mut text = Cow::from(text);
        for qualifier in &self.forms {
            let mut stripped = String::new();
            let mut done = 0;
            for (at, _) in text.match_indices(qualifier) {
                if !text[..at].ends_with(|letter: char| letter.is_alphanumeric() || "_$.".contains(letter)) {
                    stripped += &text[done..at];
                    done = at + qualifier.len();
                }
            }
            text = (stripped + &text[done..]).into();
        }
        for string in &self.strings {
            let places = text.rmatch_indices(string).map(|(at, _)| at..at + string.len());
            let places: Vec<_> = places.filter(|place| is_about_schema(&text, place)).collect();
            places.into_iter().for_each(|place| text.to_mut().replace_range(place, "'public'"));
        }
        text
    }
}

/// Whether a string stands where a migration's `'public'` would have been rewritten. Elsewhere it is a mere value.
fn is_about_schema(text: &str, string: &Range<usize>) -> bool {
    let line = text[..string.start].rsplit('\n').next().unwrap_or_default().to_ascii_lowercase();
    ["schema", "nspname", "namespace", "search_path"].iter().any(|word| line.contains(word))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Ident;

    #[test]
    fn only_a_whole_name_before_a_dot_is_taken_out() {
        let of = |name| Qualifiers::of(&Placement { schema: Ident::new(name).unwrap(), ..Placement::new(None) });
        assert_eq!(of("t").strip("t.mood DEFAULT nextval('t.t_id') + cart.t"), "mood DEFAULT nextval('t_id') + cart.t");
        assert_eq!(of("t").strip("kind = 't' AND nspname = 't'"), "kind = 't' AND nspname = 'public'");
        assert_eq!(of("a-b").strip(r#"REFERENCES "a-b".orders(id)"#), "REFERENCES orders(id)");
        assert_eq!(of("o'b").strip(r#""o'b".mood DEFAULT nextval('"o''b".s')"#), "mood DEFAULT nextval('s')");
    }
}
