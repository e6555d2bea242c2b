//! What decides who may do what: features, types, roles, sites, shares, and the tokens that stand in for people.

pub mod api_tokens;
pub mod explain;
pub mod permissions;
pub mod relationships;
pub mod roles;
pub mod shares;
pub mod sites;
pub mod view_as;
