//! What decides who may do what: features, types, roles, sites, shares, and the tokens that stand in for people.

pub mod api_tokens;
pub mod explain;
pub mod features;
pub mod permissions;
pub mod relationships;
pub mod roles;
pub mod shares;
pub mod sites;
pub mod view_as;

use std::collections::BTreeSet;

use tenantry_router::internal::Pattern;

use crate::{
    api::input,
    error::{ApiError, Result},
};

pub fn parse_patterns(texts: &[String]) -> Result<Vec<Pattern>> {
    texts.iter().map(|text| text.parse().map_err(|problem| ApiError::invalid("bad_pattern", problem))).collect()
}

/// Patterns as they are stored: in lower case, in order, and once each.
pub fn valid_patterns(texts: &[String]) -> Result<Vec<String>> {
    input::at_most(texts.len(), 1000, "patterns in one list")?;
    Ok(parse_patterns(texts)?.iter().map(Pattern::to_string).collect::<BTreeSet<_>>().into_iter().collect())
}
