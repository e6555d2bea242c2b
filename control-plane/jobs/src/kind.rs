//! Kinds of job, their inputs, and new jobs.

use std::{borrow::Cow, marker::PhantomData, time::Duration};

use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use sqlx::{PgConnection, types::Json};
use tenantry_api_types::ids::JobId;
use tenantry_catalog::Result;
use uuid::Uuid;

use crate::{
    claim::Claim,
    queue::{self, Delayed},
    stop::Stop,
};

/// A kind of job, whose input is an `I`. It is enough to start one; running it takes its steps too.
pub struct Kind<I = ()> {
    pub name: &'static str,
    pub(crate) flags: Flags,
    input: PhantomData<fn(I)>,
}

#[derive(Clone, Copy)]
pub(crate) struct Flags {
    must_finish: bool,
    pub rescues: bool,
    steps_aside: bool,
}

impl<I> Kind<I> {
    /// A job that may fail or be cancelled.
    pub const fn cancellable(name: &'static str) -> Self {
        Self { name, flags: Flags { must_finish: false, rescues: false, steps_aside: false }, input: PhantomData }
    }

    /// A job that carries out something that is decided already. It cannot be cancelled, and is retried through any
    /// outage.
    pub const fn must_finish(name: &'static str) -> Self {
        let mut kind = Self::cancellable(name);
        kind.flags.must_finish = true;
        kind
    }

    /// Marks a recovery job, which runs ahead of a stuck job and those queued behind it. A job is stuck if it keeps
    /// failing and cannot give up.
    pub const fn rescues(mut self) -> Self {
        self.flags.rescues = true;
        self
    }

    /// Marks a job that blocks no other once it is stuck, because by then it works only on unused storage.
    pub const fn steps_aside(mut self) -> Self {
        self.flags.steps_aside = true;
        self
    }

    /// `label` says what it is about, for people.
    pub fn job(&self, label: impl Into<String>) -> NewJob<I> {
        let row = Row {
            kind: self.name,
            flags: self.flags,
            label: label.into(),
            subject: None,
            place: None,
            input: Value::Null,
            background: false,
            delay: Duration::ZERO,
            warnings: Vec::new(),
        };
        NewJob { row, missing: PhantomData }
    }

    /// The input of the job that is being run, which must be of this kind or of one with the same input.
    pub fn input(&self, claim: &Claim) -> Result<I, Stop>
    where
        I: Serialize + DeserializeOwned,
    {
        read_input(&claim.input).map_err(|error| Stop::Failed(format!("the job's input cannot be read: {error}")))
    }
}

/// A job that has yet to be given an input of type `I`. It can be queued once that is `()`.
#[must_use]
pub struct NewJob<I = ()> {
    row: Row,
    missing: PhantomData<fn(I)>,
}

struct Row {
    kind: &'static str,
    flags: Flags,
    label: String,
    subject: Option<Uuid>,
    place: Option<Uuid>,
    input: Value,
    background: bool,
    delay: Duration,
    warnings: Vec<String>,
}

impl<I> NewJob<I> {
    /// Jobs on one subject run one at a time, in order unless one is stuck.
    pub fn on(mut self, subject: impl Into<Uuid>) -> Self {
        self.row.subject = Some(subject.into());
        self
    }

    /// A cluster, or a tenant or a placement on it, whose slots the job takes. The default is its subject.
    pub fn at(mut self, place: impl Into<Uuid>) -> Self {
        self.row.place = Some(place.into());
        self
    }

    /// Nobody is waiting for it, so it yields to jobs that somebody is waiting for.
    pub fn in_background(mut self) -> Self {
        self.row.background = true;
        self
    }

    pub fn after(mut self, delay: Duration) -> Self {
        self.row.delay = delay;
        self
    }

    /// What the request has noticed, for whoever waits for the job.
    pub fn warning_of(mut self, warnings: Vec<String>) -> Self {
        self.row.warnings = warnings;
        self
    }

    /// Sets the job's input.
    pub fn with(self, input: I) -> NewJob
    where
        I: Serialize,
    {
        NewJob { row: Row { input: json!(input), ..self.row }, missing: PhantomData }
    }
}

impl NewJob {
    /// It starts when the transaction commits.
    pub async fn enqueue(self, tx: &mut PgConnection) -> Result<JobId> {
        let Row { kind, flags, label, subject, place, input, background, delay, warnings } = self.row;
        if let Some(subject) = subject.filter(|_| !flags.rescues) {
            queue::retry_delayed(tx, Delayed::On(subject)).await?;
        }
        let sql = "INSERT INTO jobs (id, kind, label, subject, input, background, cancellable, rescues, steps_aside, due_at, warnings, slot_cluster)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $9, $10, now() + $11, $12, coalesce(
                       (SELECT id FROM clusters WHERE id = $8),
                       (SELECT cluster_id FROM placements WHERE id = coalesce((SELECT placement_id FROM tenants WHERE id = $8), $8))))";
        let id = JobId::from(Uuid::now_v7());
        sqlx::query(sql)
            .bind(id)
            .bind(kind)
            .bind(label)
            .bind(subject)
            .bind(Json(input))
            .bind(background)
            .bind(!flags.must_finish)
            .bind(place.or(subject))
            .bind(flags.rescues)
            .bind(flags.steps_aside)
            .bind(delay)
            .bind(warnings)
            .execute(tx)
            .await?;
        Ok(id)
    }
}

/// Passes over fields that a newer server has added, even in a type that refuses them in a request.
///
/// So a new field must be safe to ignore. Work that an older server would get wrong needs a new kind of job.
fn read_input<T: Serialize + DeserializeOwned>(input: &Value) -> serde_json::Result<T> {
    let mut input = Cow::Borrowed(input);
    let mut removed: Vec<(String, serde_json::Error)> = Vec::new();
    let value: T = loop {
        let error = match serde_path_to_error::deserialize(&*input) {
            Ok(value) => break value,
            Err(error) => error,
        };
        let path: Vec<_> = error.path().iter().map(|part| format!("/{part}").replace(['[', ']'], "")).collect();
        let remove = |(field, parents): (&String, &[String])| {
            input.to_mut().pointer_mut(&parents.concat())?.as_object_mut()?.remove(&field[1..])
        };
        if path.split_last().and_then(remove).is_none() {
            // A field that was taken out may be what is missing now.
            return Err(removed.into_iter().next().map_or(error.into_inner(), |(_, first)| first));
        }
        removed.push((path.concat(), error.into_inner()));
    };
    // A field that the type writes is one that it knows, so it was the value that was wrong.
    let known = json!(value);
    removed.into_iter().find(|(field, _)| known.pointer(field).is_some()).map_or(Ok(value), |(_, error)| Err(error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Input {
        size: Option<u8>,
        parts: Vec<Input>,
    }

    #[test]
    fn a_newer_servers_fields_are_passed_over_at_any_depth() {
        let input = json!({ "size": 1, "colour": "red", "parts": [{ "parts": [], "shape": {} }] });
        assert_eq!(
            read_input::<Input>(&input).unwrap(),
            Input { size: Some(1), parts: vec![Input { size: None, parts: vec![] }] }
        );
    }

    #[test]
    fn a_wrong_value_of_a_known_field_is_never_passed_over() {
        for input in [
            json!({ "size": "big", "parts": [] }),
            json!({ "parts": 3 }),
            json!({ "parts": [{ "parts": [], "size": -1 }] }),
        ] {
            assert!(read_input::<Input>(&input).is_err(), "{input}");
        }
    }
}
