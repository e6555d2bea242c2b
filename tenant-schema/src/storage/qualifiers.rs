//! Takes the names of adopted schemas out of definitions, so that these compare with any other tenant's.

use std::borrow::Cow;

use crate::Placement;

/// Schema qualifiers, in each form that PostgreSQL may print.
pub(super) struct Qualifiers(Vec<String>);

impl Qualifiers {
    pub(super) fn of(placement: &Placement) -> Self {
        let schemas = std::iter::once(&placement.schema).chain(placement.borrowed());
        let adopted = schemas.filter(|schema| schema.as_str() != "public" && !schema.as_str().starts_with("tn_"));
        let forms = adopted.flat_map(|schema| {
            let quoted = format!("{schema}.");
            let in_string = quoted.contains('\'').then(|| quoted.replace('\'', "''"));
            in_string.into_iter().chain([quoted, format!("{}.", schema.as_str())])
        });
        Self(forms.collect())
    }

    pub(super) fn strip<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let mut text = Cow::from(text);
        for qualifier in &self.0 {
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
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Ident;

    #[test]
    fn only_a_whole_name_before_a_dot_is_taken_out() {
        let of = |name| Qualifiers::of(&Placement { schema: Ident::new(name).unwrap(), ..Placement::new(None) });
        assert_eq!(of("t").strip("t.mood DEFAULT nextval('t.t_id') + cart.t"), "mood DEFAULT nextval('t_id') + cart.t");
        assert_eq!(of("a-b").strip(r#"REFERENCES "a-b".orders(id)"#), "REFERENCES orders(id)");
        assert_eq!(of("o'b").strip(r#""o'b".mood DEFAULT nextval('"o''b".s')"#), "mood DEFAULT nextval('s')");
    }
}
