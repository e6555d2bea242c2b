//! A refusal or a failure, as a client gets it.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tenantry_migrations::Finding;
use utoipa::ToSchema;

const MAX_PROBLEMS_SHOWN: usize = 50;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ErrorBody {
    /// A name for the cause that does not change, such as `slug_taken`.
    pub code: String,
    pub message: String,
    /// May hold `help`, which says what to do, and `problems`, a list of faults in the input.
    #[schema(value_type = Object)]
    pub details: Map<String, Value>,
}

impl ErrorBody {
    pub fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.to_owned(), message: message.into(), details: Map::new() }
    }

    /// For one or more faults in an input. The first is the message.
    pub fn problems(code: &str, problems: Vec<Finding>) -> Self {
        let first = problems.first().map(ToString::to_string).unwrap_or_default();
        Self::new(code, first).detail("problems", problems)
    }

    /// `kind` is also the command that lists such things.
    pub fn not_found(kind: &str, name: impl std::fmt::Display) -> Self {
        let name: String = name.to_string().chars().take(80).collect();
        Self::new("not_found", format!("there is no {kind} {name:?}"))
            .with_help(format!("`tenantry {kind} list` shows what there is"))
    }

    pub fn detail(mut self, key: &str, value: impl Serialize) -> Self {
        self.details.insert(key.to_owned(), serde_json::json!(value));
        self
    }

    pub fn with_help(self, help: impl Into<String>) -> Self {
        self.detail("help", help.into())
    }

    pub fn help(&self) -> Option<&str> {
        self.details.get("help")?.as_str()
    }

    /// The first problems in the input, for display, and a line that counts the rest.
    pub fn first_problems(&self) -> (Vec<Finding>, Option<String>) {
        let all = self.details.get("problems").and_then(|list| Vec::deserialize(list).ok());
        let mut problems: Vec<Finding> = all.unwrap_or_default();
        let more = problems.drain(MAX_PROBLEMS_SHOWN.min(problems.len())..).count();
        (problems, (more > 0).then(|| format!("and {more} more")))
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ErrorReply {
    pub error: ErrorBody,
}
