use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

fn parse(parameters: &[(&str, &str)]) -> Result<Query, RestError> {
    Query::parse(&pairs(&form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish())?)
}

fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

fn field(name: &str) -> Field {
    Field { column: Ident::new(name).unwrap(), path: Vec::new() }
}

fn filter(field: Field, test: Test) -> Condition {
    Condition::Filter { field, negated: false, test }
}

#[test]
fn nesting_is_accepted_up_to_its_limit() {
    for (depth, accepted) in [(MAX_DEPTH, true), (MAX_DEPTH + 1, false), (20_000, false)] {
        let close = ")".repeat(depth);
        for (key, value) in [
            ("select", format!("{}*{close}", "a(".repeat(depth))),
            ("select", format!("a{}", "->b".repeat(depth))),
            ("or", format!("({}a.eq.1{close}", "and(".repeat(depth - 1))),
        ] {
            assert_eq!(parse(&[(key, &value)]).is_ok(), accepted, "{key} at {depth}");
        }
    }
}

#[test]
fn a_quote_that_a_client_did_not_escape_stays_in_its_value() {
    let query = parse(&[("a", r#"in.(5" nail,"say "hi" twice, please",(x))"#)]).unwrap();
    let values = ["5\" nail", "say \"hi\" twice, please", "(x)"].map(String::from).to_vec();
    assert_eq!(query.root.conditions, [filter(field("a"), Test::In(values))]);
}

const NAME: &str = r#"[a.,:()!"\\é木%&>* -]{1,8}"#;
const VALUE: &str = r#"[a.,(){}"\\é木%&+ ]{0,6}"#;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn quoted_names_and_values_stay_data(name in NAME, values in prop::collection::vec(VALUE, 1..4)) {
        let (quoted, list) = (quote(&name), values.iter().map(|value| quote(value)).collect::<Vec<_>>().join(","));
        let query = parse(&[
            (&quoted, &format!("in.({list})")),
            (&format!("{quoted}->>{quoted}"), &format!("eq.{}", values[0])),
            ("or", &format!("({quoted}.eq.{},{quoted}.in.({list}))", quote(&values[0]))),
            ("order", &format!("{quoted}.desc")),
        ]).unwrap();
        let equal = || Test::Compare("=", "", values[0].clone());
        let member = || filter(field(&name), Test::In(values.clone()));
        prop_assert_eq!(&query.root.order[0].field, &field(&name));
        prop_assert_eq!(query.root.conditions, [
            member(),
            filter(Field { path: vec![("->>", Step::Key(name.clone()))], ..field(&name) }, equal()),
            Condition::Group { operator: " OR ", negated: false, parts: vec![filter(field(&name), equal()), member()] },
        ]);
    }

    #[test]
    fn a_parameter_reaches_the_embedded_table_that_it_names(alias in NAME, table in NAME, column in NAME) {
        let select = format!("{}:{}!inner({}::text)", quote(&alias), quote(&table), quote(&column));
        let query = parse(&[(&format!("{}.{}", quote(&alias), quote(&column)), "is.null"), ("select", &select)]).unwrap();
        let embed = query.root.embeds().next().unwrap();
        prop_assert_eq!((embed.key().as_str(), embed.name.as_str(), embed.inner), (&*alias, &*table, true));
        prop_assert_eq!(&embed.node.items, &[Item::Field { field: field(&column), alias: None, cast: Some("text".into()) }]);
        prop_assert_eq!(&embed.node.conditions, &[filter(field(&column), Test::Is("NULL"))]);
        prop_assert!(query.root.conditions.is_empty());
    }

    #[test]
    fn a_filter_is_kept_or_refused_and_never_dropped(
        key in r#"(a|é|"|\.|->|not\.|or){1,3}"#,
        value in r#"(a|é|"|\\|\.|,|\(|\)|\{|\}|eq\.|in\.|not\.|and| ){0,10}"#,
    ) {
        if let Ok(query) = parse(&[(&key, &value)]) {
            prop_assert_eq!(query.root.conditions.len(), 1);
        }
    }
}
