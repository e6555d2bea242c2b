//! Decides a permission from the tenant's features, a caller's denials, and its rank, roles and grants.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

const ANY: &str = "*";
/// The feature that owners and admins hold, whatever the tenant's features.
const USERS: &str = "users";
const MAX_PART_BYTES: usize = 63;

/// A member's rank in a tenant. A higher rank compares as greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Rank {
    /// Has what their roles and grants give.
    #[default]
    Member,
    /// Also manages the tenant's members.
    Admin,
    /// An admin with every permission that the tenant has.
    Owner,
}

impl Rank {
    /// `member`, `admin` or `owner`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Member => "member",
            Self::Admin => "admin",
            Self::Owner => "owner",
        }
    }
}

/// `feature.action`, with `*` on either side or alone. It is kept in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Pattern {
    feature: String,
    action: String,
}

impl Pattern {
    pub fn everything() -> Self {
        Self { feature: ANY.into(), action: ANY.into() }
    }

    /// Whether it names one permission.
    pub fn is_exact(&self) -> bool {
        self.feature != ANY && self.action != ANY
    }

    /// Whether some permission matches both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let meet = |ours: &str, theirs: &str| ours == ANY || theirs == ANY || ours == theirs;
        meet(&self.feature, &other.feature) && meet(&self.action, &other.action)
    }

    fn matches(&self, permission: &Permission) -> bool {
        (self.feature == ANY || self.feature == permission.feature)
            && (self.action == ANY || self.action == permission.action)
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Permission { feature, action } = Permission::new(if text.trim() == ANY { "*.*" } else { text.trim() });
        let is_part = |part: &str| {
            part == ANY
                || ((1..=MAX_PART_BYTES).contains(&part.len())
                    && !part.contains(|letter: char| letter == '*' || letter == ',' || letter.is_control()))
        };
        if is_part(&feature) && is_part(&action) && !action.contains(' ') {
            return Ok(Self { feature, action });
        }
        let shown: String = text.chars().take(80).collect();
        Err(format!("{shown:?} is not a permission pattern: write one such as orders.view, orders.*, *.view or *"))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::everything() { f.write_str(ANY) } else { write!(f, "{}.{}", self.feature, self.action) }
    }
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.to_string()
    }
}

/// A permission that is asked for. It is split at its last dot, since a table's name may hold one.
pub struct Permission {
    pub feature: String,
    pub action: String,
}

impl Permission {
    pub fn new(text: &str) -> Self {
        let (feature, action) = text.rsplit_once('.').unwrap_or((text, ""));
        Self { feature: feature.to_lowercase(), action: action.to_lowercase() }
    }

    pub fn changes_data(&self) -> bool {
        matches!(self.action.as_str(), "create" | "edit" | "delete")
    }

    pub fn is_among(&self, features: Option<&[Pattern]>) -> bool {
        features.is_none_or(|features| features.iter().any(|pattern| pattern.matches(self)))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Role {
    pub name: String,
    pub patterns: Vec<Pattern>,
}

/// What a member or a token holds, before the tenant's features limit it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Rights {
    /// None for a token that is no member.
    pub rank: Option<Rank>,
    pub roles: Vec<Role>,
    pub grants: Vec<Pattern>,
    pub denials: Vec<Pattern>,
}

/// The answer to one permission, with the rule that decided it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict<'a> {
    Rank(Rank),
    Role(&'a str, &'a Pattern),
    Grant(&'a Pattern),
    NotAFeature,
    Denial(&'a Pattern),
    NothingGivesIt,
}

impl Verdict<'_> {
    pub fn allows(self) -> bool {
        matches!(self, Self::Rank(_) | Self::Role(..) | Self::Grant(_))
    }
}

impl fmt::Display for Verdict<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rank(rank) => write!(f, "the rank {} gives it", rank.as_str()),
            Self::Role(name, pattern) => write!(f, "the role {name} gives {pattern}"),
            Self::Grant(pattern) => write!(f, "{pattern} is granted"),
            Self::NotAFeature => f.write_str("it is not a feature of the tenant"),
            Self::Denial(pattern) => write!(f, "{pattern} is denied"),
            Self::NothingGivesIt => f.write_str("no role or grant gives it"),
        }
    }
}

impl Rights {
    pub fn granting(grants: Vec<Pattern>) -> Self {
        Self { grants, ..Self::default() }
    }

    /// `features` is `None` for a tenant that has them all.
    pub fn decide(&self, features: Option<&[Pattern]>, permission: &str) -> Verdict<'_> {
        let permission = Permission::new(permission);
        let matches = |pattern: &&Pattern| pattern.matches(&permission);
        let manager = self.rank.filter(|rank| *rank >= Rank::Admin && permission.feature == USERS);
        if manager.is_none() && !permission.is_among(features) {
            return Verdict::NotAFeature;
        }
        if let Some(denial) = self.denials.iter().find(matches) {
            return Verdict::Denial(denial);
        }
        let by_rank = manager.or(self.rank.filter(|rank| *rank == Rank::Owner)).map(Verdict::Rank);
        by_rank
            .or_else(|| {
                self.roles.iter().find_map(|role| Some(Verdict::Role(&role.name, role.patterns.iter().find(matches)?)))
            })
            .or_else(|| self.grants.iter().find(matches).map(Verdict::Grant))
            .unwrap_or(Verdict::NothingGivesIt)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::{collection::vec, option, prelude::*, sample::select, test_runner::RngSeed};

    use super::*;

    fn patterns(texts: &[impl AsRef<str>]) -> Vec<Pattern> {
        texts.iter().map(|text| text.as_ref().parse().unwrap()).collect()
    }

    #[test]
    fn a_denial_beats_a_role_and_features_bound_a_grant() {
        let features = patterns(&["orders.*", "inventory.*", "clients.*", "reports.*"]);
        let rights = Rights {
            rank: Some(Rank::Member),
            roles: vec![Role { name: "Sales".into(), patterns: patterns(&["orders.*", "clients.*"]) }],
            grants: patterns(&["inventory.view", "production.view"]),
            denials: patterns(&["orders.delete"]),
        };
        for (permission, allowed, why) in [
            ("orders.view", true, "the role Sales gives orders.*"),
            ("Orders.Create", true, "the role Sales gives orders.*"),
            ("orders.edit", true, "the role Sales gives orders.*"),
            ("clients.edit", true, "the role Sales gives clients.*"),
            ("orders.delete", false, "orders.delete is denied"),
            ("inventory.view", true, "inventory.view is granted"),
            ("inventory.edit", false, "no role or grant gives it"),
            ("reports.view", false, "no role or grant gives it"),
            ("production.view", false, "it is not a feature of the tenant"),
            ("orders.x.view", false, "it is not a feature of the tenant"),
        ] {
            let verdict = rights.decide(Some(&features), permission);
            assert_eq!((verdict.allows(), verdict.to_string().as_str()), (allowed, why), "{permission}");
        }
    }

    #[test]
    fn a_wildcard_stands_for_a_whole_side() {
        for text in ["", "orders", "orders.", ".view", "ord*.view", "orders.v*", "**", "a.view,b.view", "a.view b"] {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
    }

    const FEATURES: [&str; 4] = ["a", "ab", "b", "users"];
    const ACTIONS: [&str; 2] = ["view", "edit"];

    fn any_patterns() -> impl Strategy<Value = Vec<String>> {
        let sides = (select([&FEATURES[..], &[ANY]].concat()), select([&ACTIONS[..], &[ANY]].concat()));
        vec(prop_oneof![1 => Just(ANY.to_owned()), 12 => sides.prop_map(|(f, a)| format!("{f}.{a}"))], 0..4)
    }

    /// The model spells every pattern out into a set.
    fn spelled_out(patterns: &[String]) -> BTreeSet<String> {
        let all = FEATURES.iter().flat_map(|feature| ACTIONS.map(|action| (feature, action)));
        all.filter(|(f, a)| {
            [format!("{f}.{a}"), format!("{f}.*"), format!("*.{a}"), "*.*".into(), "*".into()]
                .iter()
                .any(|spelling| patterns.contains(spelling))
        })
        .map(|(feature, action)| format!("{feature}.{action}"))
        .collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn the_function_agrees_with_sets(
            features in option::of(any_patterns()), roles in vec(any_patterns(), 0..3), grants in any_patterns(),
            denials in any_patterns(), rank in option::of(select(vec![Rank::Member, Rank::Admin, Rank::Owner])),
        ) {
            let everything = spelled_out(&[ANY.into()]);
            let held = if rank == Some(Rank::Owner) { everything.clone() } else { spelled_out(&[roles.concat(), grants.clone()].concat()) };
            let mut expected = &held & &features.as_deref().map_or(everything.clone(), spelled_out);
            if matches!(rank, Some(Rank::Admin | Rank::Owner)) {
                expected.extend(spelled_out(&["users.*".into()]));
            }
            let roles = roles.iter().map(|role| Role { name: String::new(), patterns: patterns(role) }).collect();
            let rights = Rights { rank, roles, grants: patterns(&grants), denials: patterns(&denials) };
            let features = features.as_deref().map(patterns);
            let allowed = everything.into_iter().filter(|permission| rights.decide(features.as_deref(), permission).allows());
            prop_assert_eq!(allowed.collect::<BTreeSet<_>>(), &expected - &spelled_out(&denials));
        }
    }
}
