//! The rules: how a comment gives one, which types each fits, and those of the tables that tenantry itself makes.

use std::fmt;

use tenantry_tenant_schema::{AUDIT_TABLE, CHANGE_TABLE, HISTORY_TABLE, Ident};

use super::{
    columns::Column,
    values::{Form, MIN_EMAIL_WIDTH},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Rule {
    Email,
    Name,
    Text,
    Null,
    Keep,
    /// Every value becomes this one. No comment can ask for it.
    Fixed(&'static str),
    /// The table's rows are left out. No comment can ask for it.
    NoRows,
}

const WORDS: [(&str, Rule); 5] =
    [("email", Rule::Email), ("name", Rule::Name), ("text", Rule::Text), ("null", Rule::Null), ("keep", Rule::Keep)];

/// They record which migrations have run.
const HISTORIES: [&str; 5] = [
    "tenantry_repeatable_history",
    "tenantry_migration_progress",
    "tenantry_line_history_",
    "tenantry_line_repeatables_",
    "tenantry_line_progress_",
];

impl Rule {
    /// The rule in a comment, or else what is wrong with it.
    pub(super) fn in_comment(comment: &str) -> Result<Option<Self>, String> {
        let is_in_word = |letter: char| letter.is_alphanumeric() || letter == '_';
        // A date or a number whose rule went unnoticed would be kept without a word.
        let comment = comment.to_ascii_lowercase();
        let mut found = None;
        for (at, tag) in comment.match_indices("@mask") {
            let rest = &comment[at + tag.len()..];
            if comment[..at].ends_with(is_in_word) || rest.starts_with(is_in_word) {
                continue;
            }
            let word = rest.trim_start().split(|letter| !is_in_word(letter)).next().unwrap_or_default();
            let Some((_, rule)) = WORDS.iter().find(|(known, _)| *known == word) else {
                return Err(format!("has the unknown rule `@mask {word:.40}`"));
            };
            if let Some(other) = found.replace(*rule).filter(|other| other != rule) {
                return Err(format!("has two rules, {other} and {rule}"));
            }
        }
        Ok(found)
    }

    /// The rule of a column that tenantry has made, which no comment changes. `home` is the tenant's schema.
    pub(super) fn built_in(column: &Column, home: &Ident, is_supabase: bool) -> Option<Self> {
        let table = column.table.as_str();
        if column.schema == *home {
            return match table {
                // They hold images of whole rows.
                AUDIT_TABLE | CHANGE_TABLE => Some(Self::NoRows),
                HISTORY_TABLE => Some(Self::Keep),
                _ => HISTORIES.iter().any(|start| table.starts_with(start)).then_some(Self::Keep),
            };
        }
        match (column.schema.as_str(), table) {
            _ if !is_supabase => None,
            ("auth", "users") => Self::of_user(column),
            (
                "auth",
                "identities" | "sessions" | "refresh_tokens" | "mfa_amr_claims" | "mfa_factors" | "mfa_challenges"
                | "flow_state" | "one_time_tokens" | "audit_log_entries",
            )
            | ("storage", "objects" | "s3_multipart_uploads" | "s3_multipart_uploads_parts")
            | ("realtime", "messages") => Some(Self::NoRows),
            ("storage", "buckets") => {
                let settings =
                    ["id", "name", "allowed_mime_types", "owner_id", "versioning_status", "lifecycle_configuration"];
                settings.contains(&column.name.as_str()).then_some(Self::Keep)
            }
            _ => None,
        }
    }

    fn of_user(column: &Column) -> Option<Self> {
        match column.name.as_str() {
            "aud" | "role" => Some(Self::Keep),
            "email" => Some(Self::Email),
            "phone" => Some(Self::Null),
            // These are the application's, whose policies may read them, so a comment comes first.
            "raw_app_meta_data" | "raw_user_meta_data" => {
                (Self::in_comment(column.comment.as_deref().unwrap_or_default()) == Ok(None))
                    .then_some(Self::Fixed("{}"))
            }
            "encrypted_password"
            | "confirmation_token"
            | "recovery_token"
            | "reauthentication_token"
            | "email_change"
            | "email_change_token_new"
            | "email_change_token_current"
            | "phone_change"
            | "phone_change_token" => Some(Self::Fixed("")),
            _ => None,
        }
    }

    /// What this rule makes up for a column, if it makes up values and the column can take them.
    pub(super) fn form(self, column: &Column) -> Option<Form> {
        let is_string = ["text", "varchar", "bpchar", "citext", "name"].contains(&column.base.as_str());
        match (self, column.base.as_str()) {
            (Self::Email, _) if is_string => Some(Form::Email),
            (Self::Name, _) if is_string => Some(Form::Name),
            (Self::Text, _) if is_string => Some(Form::Text),
            _ if column.is_array => None,
            (Self::Text, "json" | "jsonb") => Some(Form::Json),
            (Self::Text, "xml") => Some(Form::Xml),
            (Self::Text, "tsvector") => Some(Form::Word),
            (Self::Text, "bytea") => Some(Form::Bytes),
            (Self::Text, "inet" | "cidr") => Some(Form::Address),
            _ => None,
        }
    }

    /// Why the column cannot have this rule.
    pub(super) fn misfit(self, column: &Column) -> Option<String> {
        match self {
            Self::Keep | Self::NoRows | Self::Fixed(_) => None,
            _ if column.partitions_by_hash == Some(false) => Some("the partitions' bounds hold its values".into()),
            Self::Null => column.is_required.then(|| "it is NOT NULL".into()),
            _ if self.form(column).is_none() => Some(format!("its type is {}", column.type_name)),
            Self::Email if column.width < MIN_EMAIL_WIDTH => {
                Some(format!("it holds fewer than {MIN_EMAIL_WIDTH} characters"))
            }
            _ => None,
        }
    }

    /// The first rule that fits a column which has none.
    pub(super) fn suggested(column: &Column) -> Self {
        let email = column.name.to_lowercase().ends_with("email").then_some(Self::Email);
        let mut rules = email.into_iter().chain([Self::Text, Self::Null]);
        rules.find(|rule| rule.misfit(column).is_none()).unwrap_or(Self::Keep)
    }

    /// As in a comment.
    pub(super) fn tag(self) -> String {
        WORDS.iter().find(|(_, rule)| *rule == self).map(|(word, _)| format!("@mask {word}")).unwrap_or_default()
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(_) | Self::NoRows => f.write_str("a built-in rule"),
            _ => write!(f, "`{}`", self.tag()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_is_found_among_other_words() {
        assert_eq!(Rule::in_comment("Where we write (@mask\n Email). @MASK email"), Ok(Some(Rule::Email)));
        assert_eq!(Rule::in_comment("Ask bob@mask keep; it is @masked text"), Ok(None));
        for comment in ["@mask", "@mask: text", "@mask email_address", "@mask keep @mask null"] {
            assert!(Rule::in_comment(comment).is_err(), "{comment}");
        }
    }
}
