//! PostgREST's query string.

use tenantry_tenant_schema::Ident;

use super::RestError;

const MAX_PARAMETERS: usize = 200;

#[derive(Debug, Default)]
pub(super) struct Query {
    /// Empty means every column.
    pub select: Vec<Selected>,
    pub filters: Vec<Filter>,
    /// Each column with its SQL, such as `DESC NULLS LAST`.
    pub order: Vec<(Ident, String)>,
    pub limit: Option<i64>,
    pub offset: Option<i64>,
    /// The keys of the body that count.
    pub columns: Option<Vec<Ident>>,
}

#[derive(Debug)]
pub(super) enum Selected {
    All,
    Column { name: Ident, alias: Option<Ident> },
}

#[derive(Debug)]
pub(super) struct Filter {
    pub column: Ident,
    pub negated: bool,
    pub test: Test,
}

#[derive(Debug, PartialEq)]
pub(super) enum Test {
    /// A SQL operator and its value.
    Compare(&'static str, String),
    In(Vec<String>),
    /// `NULL`, `TRUE` and the like.
    Is(&'static str),
}

impl Query {
    pub(super) fn parse(text: &str) -> Result<Self, RestError> {
        let mut query = Self::default();
        for (index, (key, value)) in form_urlencoded::parse(text.as_bytes()).enumerate() {
            match key.as_ref() {
                _ if index == MAX_PARAMETERS => {
                    return Err(RestError::bad_query(format!("use at most {MAX_PARAMETERS} parameters")));
                }
                "select" => query.select = list(&value, selected)?,
                "order" => query.order.extend(list(&value, ordering)?),
                "columns" => query.columns = Some(list(&value, column)?),
                "limit" => query.limit = Some(count(&key, &value)?),
                "offset" => query.offset = Some(count(&key, &value)?),
                "or" | "and" | "not.or" | "not.and" | "on_conflict" => {
                    return Err(RestError::unsupported(format_args!("`{key}`")));
                }
                _ => query.filters.push(filter(&key, &value)?),
            }
        }
        Ok(query)
    }
}

/// Splits at each `separator` that is not inside double quotes.
fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped) = (false, false);
    text.split(move |letter| {
        quoted ^= letter == '"' && !escaped;
        escaped = quoted && letter == '\\' && !escaped;
        letter == separator && !quoted
    })
}

fn list<T>(text: &str, item: impl Fn(&str) -> Result<T, RestError>) -> Result<Vec<T>, RestError> {
    split(text, ',').filter(|_| !text.is_empty()).map(|text| item(text.trim())).collect()
}

fn unquote(text: &str) -> Option<String> {
    let mut letters = text.strip_prefix('"')?.strip_suffix('"')?.chars();
    Some(
        std::iter::from_fn(|| {
            letters.next().and_then(|letter| if letter == '\\' { letters.next() } else { Some(letter) })
        })
        .collect(),
    )
}

fn column(text: &str) -> Result<Ident, RestError> {
    let name = match unquote(text) {
        Some(name) => name,
        None => {
            let syntax =
                [("->", "a JSON path"), ("::", "a cast"), ("(", "embedding or aggregating"), (".", "embedding")];
            if let Some((_, what)) = syntax.iter().find(|(sign, _)| text.contains(sign)) {
                return Err(RestError::unsupported(format_args!("{what}, as in `{text}`,")));
            }
            text.to_owned()
        }
    };
    Ident::new(&name).map_err(|error| RestError::bad_query(error.to_string()))
}

fn selected(text: &str) -> Result<Selected, RestError> {
    match split(text, ':').collect::<Vec<_>>()[..] {
        ["*"] => Ok(Selected::All),
        [alias, name] => Ok(Selected::Column { name: column(name)?, alias: Some(column(alias)?) }),
        _ => Ok(Selected::Column { name: column(text)?, alias: None }),
    }
}

fn ordering(text: &str) -> Result<(Ident, String), RestError> {
    let mut parts = split(text, '.').peekable();
    let name = column(parts.next().unwrap_or_default())?;
    let mut word = |choices: [(&str, &'static str); 2]| {
        choices.into_iter().find(|(word, _)| parts.next_if_eq(word).is_some()).map_or("", |(_, sql)| sql)
    };
    let sql = [
        word([("asc", " ASC"), ("desc", " DESC")]),
        word([("nullsfirst", " NULLS FIRST"), ("nullslast", " NULLS LAST")]),
    ];
    match parts.next() {
        None => Ok((name, sql.concat())),
        Some(_) => Err(RestError::bad_query(format!(
            "cannot order by `{text}`: write COLUMN[.asc|.desc][.nullsfirst|.nullslast]"
        ))),
    }
}

fn count(key: &str, value: &str) -> Result<i64, RestError> {
    value
        .parse::<u32>()
        .map(i64::from)
        .map_err(|_| RestError::bad_query(format!("{key} must be a whole number from 0 to {}", u32::MAX)))
}

fn filter(key: &str, text: &str) -> Result<Filter, RestError> {
    let unreadable = |form: &str| RestError::bad_query(format!("failed to parse the filter on `{key}`: write {form}"));
    let positive = text.strip_prefix("not.");
    let (operator, value) =
        positive.unwrap_or(text).split_once('.').ok_or_else(|| unreadable("OPERATOR.VALUE, such as eq.1"))?;
    let compare = |sql| Test::Compare(sql, value.to_owned());
    let test = match operator {
        "eq" => compare("="),
        "neq" => compare("<>"),
        "gt" => compare(">"),
        "gte" => compare(">="),
        "lt" => compare("<"),
        "lte" => compare("<="),
        "isdistinct" => compare("IS DISTINCT FROM"),
        "match" => compare("~"),
        "imatch" => compare("~*"),
        "like" => Test::Compare("LIKE", value.replace('*', "%")),
        "ilike" => Test::Compare("ILIKE", value.replace('*', "%")),
        "in" => {
            let values = value
                .strip_prefix('(')
                .and_then(|rest| rest.strip_suffix(')'))
                .ok_or_else(|| unreadable("in.(A,B)"))?;
            let items = split(values, ',').filter(|_| !values.is_empty());
            Test::In(items.map(|item| unquote(item).unwrap_or_else(|| item.to_owned())).collect())
        }
        "is" => {
            let mut words = ["NULL", "NOT NULL", "TRUE", "FALSE", "UNKNOWN"].into_iter();
            let word = words.find(|word| word.replace(' ', "_").eq_ignore_ascii_case(value));
            Test::Is(word.ok_or_else(|| unreadable("is.null, is.not_null, is.true, is.false or is.unknown"))?)
        }
        other => return Err(RestError::bad_query(format!("the operator `{other}` on `{key}` is not supported"))),
    };
    Ok(Filter { column: column(key)?, negated: positive.is_some(), test })
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn quoted_names_and_values_stay_data(name in r#"[a.,:()"\\é%&]{1,8}"#, values in prop::collection::vec(r#"[a.,()"\\é%& ]{0,6}"#, 1..4)) {
            let quote = |text: &String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
            let list = values.iter().map(quote).collect::<Vec<_>>().join(",");
            let text = form_urlencoded::Serializer::new(String::new())
                .append_pair(&quote(&name), &format!("in.({list})"))
                .append_pair("order", &format!("{}.desc", quote(&name)))
                .finish();
            let query = Query::parse(&text).unwrap();
            prop_assert_eq!((query.filters[0].column.as_str(), query.order[0].0.as_str()), (&*name, &*name));
            prop_assert_eq!(&query.filters[0].test, &Test::In(values));
        }
    }
}
