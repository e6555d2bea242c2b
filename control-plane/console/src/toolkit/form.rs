//! A form: its fields, and the call that it makes with them.

use askama::Template;
use futures_util::future::BoxFuture;
use serde_json::{Value, json};
use tenantry_server::Result;

use super::{
    calls::Call,
    frame::Problem,
    submit::{Done, Filled},
    visit::Visit,
};
use crate::cell::{Cell, Tone, prose};

pub type Run = for<'a> fn(&'a Visit, Filled) -> BoxFuture<'a, Result<Done>>;
type Reshape = Box<dyn Fn(&mut Value) + Send + Sync>;

/// What follows once the form is filled in.
pub enum Then {
    /// Make the call, and come back to this page.
    Stay,
    /// Make the call, and go where its result says.
    Go(fn(&Value) -> String),
    /// Make the call, and show this field of its result, which cannot be had again.
    Reveal(&'static str),
    Run(Run),
}

#[derive(Template)]
#[template(path = "console/form.html")]
pub struct Form {
    pub id: String,
    /// On its buttons.
    pub label: String,
    pub title: String,
    pub intro: Cell,
    pub tone: Tone,
    pub fields: Vec<Field>,
    /// What must be typed before it is carried out.
    pub confirmation: Option<String>,
    pub call: Option<Call>,
    /// The body, before the fields are added.
    pub given: Value,
    pub reshape: Option<Reshape>,
    pub then: Then,
    pub notice: String,
    pub is_inline: bool,
    pub was_sent: bool,
    pub problem: Option<Problem>,
}

impl Form {
    /// `notice` tells the operator that it has worked.
    pub fn new(label: &str, call: impl Into<Option<Call>>, notice: impl Into<String>) -> Self {
        Self {
            id: String::new(),
            label: label.to_owned(),
            title: label.to_owned(),
            intro: Cell::default(),
            tone: Tone::Plain,
            fields: Vec::new(),
            confirmation: None,
            call: call.into(),
            given: json!({}),
            reshape: None,
            then: Then::Stay,
            notice: notice.into(),
            is_inline: false,
            was_sent: false,
            problem: None,
        }
    }

    pub fn about(self, title: impl Into<String>, intro: &str) -> Self {
        Self { title: title.into(), intro: prose(intro), ..self }
    }

    pub fn ask(mut self, fields: impl IntoIterator<Item = Field>) -> Self {
        self.fields.extend(fields);
        self
    }

    pub fn given(self, given: Value) -> Self {
        Self { given, ..self }
    }

    /// For a body that is not simply the fields.
    pub fn reshape(self, reshape: impl Fn(&mut Value) + Send + Sync + 'static) -> Self {
        Self { reshape: Some(Box::new(reshape)), ..self }
    }

    pub fn then(self, then: Then) -> Self {
        Self { then, ..self }
    }

    pub fn primary(self) -> Self {
        Self { tone: Tone::Good, ..self }
    }

    /// It destroys something, so the operator must type this name.
    pub fn confirm(self, name: &str) -> Self {
        Self { tone: Tone::Bad, confirmation: Some(name.to_owned()), ..self }
    }

    pub fn has_dialog(&self) -> bool {
        !self.is_inline && (!self.fields.is_empty() || self.confirmation.is_some() || !self.intro.is_empty())
    }

    fn has_file(&self) -> bool {
        self.fields.iter().any(|field| matches!(field.kind, Kind::File))
    }

    /// Derives the form's id from its action and its fields' values. A form from a stale page is thus refused, and
    /// cannot overwrite someone else's change.
    pub(super) fn name_itself(&mut self) -> String {
        let held: Vec<_> = self.fields.iter().map(|field| &field.values).collect();
        let purpose = format!("{:?} {} {} {held:?}", self.call, self.label, self.given);
        self.id = format!("f{}", hex::encode(&tenantry_server::token_hash(&purpose)[..8]));
        self.id.clone()
    }
}

pub enum Kind {
    /// One line, with its `type` and its `autocomplete`.
    Line(&'static str, &'static str),
    Number,
    /// A day, which is sent as its last second in UTC.
    LastDay,
    /// A list, separated by spaces or commas.
    Words,
    Lines,
    Json,
    File,
    Check,
    /// Each option is a value and its name.
    One(Vec<(String, String)>),
    Several(Vec<(String, String)>),
}

/// Its name is that of a placeholder of the form's route, or a place in the body, with dots for nesting.
#[derive(Template)]
#[template(path = "console/field.html")]
pub struct Field {
    pub name: String,
    pub label: String,
    pub kind: Kind,
    hint: Cell,
    pub values: Vec<String>,
    pub is_required: bool,
    /// Left empty, it is sent as the empty text instead of not at all.
    pub is_clearable: bool,
    /// It is sent only if the operator has changed it.
    pub only_if_changed: bool,
}

fn named(values: impl IntoIterator<Item = impl ToString>) -> impl Iterator<Item = (String, String)> {
    values.into_iter().map(|value| (value.to_string(), value.to_string()))
}

impl Field {
    pub fn new(name: &str, label: &str, kind: Kind) -> Self {
        let name = name.to_owned();
        let label = label.to_owned();
        let hint = Cell::default();
        Self {
            name,
            label,
            kind,
            hint,
            values: Vec::new(),
            is_required: false,
            is_clearable: false,
            only_if_changed: false,
        }
    }

    pub fn line(name: &str, label: &str) -> Self {
        Self::new(name, label, Kind::Line("text", "off"))
    }

    pub fn email(name: &str, label: &str) -> Self {
        Self::new(name, label, Kind::Line("email", "off"))
    }

    /// What is typed is never shown again.
    pub fn secret(name: &str, label: &str) -> Self {
        Self::new(name, label, Kind::Line("password", "new-password"))
    }

    pub fn number(name: &str, label: &str) -> Self {
        Self::new(name, label, Kind::Number)
    }

    pub fn words(name: &str, label: &str, words: &[&str]) -> Self {
        Self::new(name, label, Kind::Words).value(words.join(" "))
    }

    pub fn check(name: &str, label: &str, is_on: bool) -> Self {
        Self::new(name, label, Kind::Check).chosen(is_on.then_some("true"))
    }

    pub fn one_of(name: &str, label: &str, values: impl IntoIterator<Item = impl ToString>) -> Self {
        Self::new(name, label, Kind::One(named(values).collect()))
    }

    /// `nothing` names the choice of none of them.
    pub fn maybe_one_of(
        name: &str,
        label: &str,
        nothing: &str,
        values: impl IntoIterator<Item = impl ToString>,
    ) -> Self {
        Self::new(
            name,
            label,
            Kind::One([(String::new(), nothing.to_owned())].into_iter().chain(named(values)).collect()),
        )
    }

    pub fn several_of(name: &str, label: &str, values: impl IntoIterator<Item = impl ToString>) -> Self {
        Self::new(name, label, Kind::Several(named(values).collect()))
    }

    pub fn hint(self, hint: &str) -> Self {
        Self { hint: prose(hint), ..self }
    }

    pub fn value(self, value: impl ToString) -> Self {
        self.chosen([value])
    }

    pub fn chosen(self, values: impl IntoIterator<Item = impl ToString>) -> Self {
        Self { values: values.into_iter().map(|value| value.to_string()).collect(), ..self }
    }

    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    pub fn clearable(self) -> Self {
        Self { is_clearable: true, ..self }
    }

    pub fn if_changed(self) -> Self {
        Self { only_if_changed: true, ..self }
    }

    pub fn is_secret(&self) -> bool {
        matches!(self.kind, Kind::Line("password", _) | Kind::Line(_, "one-time-code"))
    }

    fn shown(&self) -> &str {
        self.values.first().filter(|_| !self.is_secret()).map_or("", String::as_str)
    }

    fn holds(&self, value: &str) -> bool {
        self.values.iter().any(|held| held == value)
    }
}
