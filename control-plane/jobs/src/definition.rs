//! The steps of a kind of job.

use std::ops::Deref;

use futures_util::future::BoxFuture;
use sqlx::PgConnection;
use tenantry_catalog::Result;

use crate::{kind::Kind, stop::Stop};

/// `step!("name", function)`, or `step!("name", function, undo: function)`.
#[macro_export]
macro_rules! step {
    ($name:literal, $run:path) => {
        $crate::Step { name: $name, run: |run| Box::pin($run(run)), undo: None }
    };
    ($name:literal, $run:path, undo: $undo:path) => {
        $crate::Step { name: $name, run: |run| Box::pin($run(run)), undo: Some(|run| Box::pin($undo(run))) }
    };
}

pub type StepFn<R> = for<'a> fn(&'a R) -> BoxFuture<'a, Result<(), Stop>>;

pub type RollbackFn<R> = for<'a> fn(&'a R, &'a mut PgConnection) -> BoxFuture<'a, Result<(), Stop>>;

/// `R` is what the steps work with: the [`Claim`](crate::Claim), and whatever else they need.
pub struct Step<R> {
    pub name: &'static str,
    pub run: StepFn<R>,
    /// Must work however little of the step was done.
    pub undo: Option<StepFn<R>>,
}

/// All that the engine needs to run a kind of job.
pub struct Definition<R: 'static> {
    pub name: &'static str,
    pub(crate) rescues: bool,
    pub steps: &'static [Step<R>],
    pub(crate) instead_of_retry: Option<&'static str>,
    pub(crate) on_rollback: Option<RollbackFn<R>>,
}

pub struct KindWithSteps<R: 'static, I> {
    kind: Kind<I>,
    pub definition: Definition<R>,
}

impl<I> Kind<I> {
    pub const fn steps<R>(self, steps: &'static [Step<R>]) -> KindWithSteps<R, I> {
        let definition = Definition {
            name: self.name,
            rescues: self.flags.rescues,
            steps,
            instead_of_retry: None,
            on_rollback: None,
        };
        KindWithSteps { kind: self, definition }
    }
}

impl<R, I> KindWithSteps<R, I> {
    /// Makes `job retry` refuse a finished job of this kind, with this help.
    pub const fn instead_of_retry(mut self, help: &'static str) -> Self {
        self.definition.instead_of_retry = Some(help);
        self
    }

    /// Runs in the transaction that starts the rollback. An undo may have to wait for a cluster, and this does not.
    pub const fn on_rollback(mut self, change: RollbackFn<R>) -> Self {
        self.definition.on_rollback = Some(change);
        self
    }
}

impl<R, I> Deref for KindWithSteps<R, I> {
    type Target = Kind<I>;

    fn deref(&self) -> &Kind<I> {
        &self.kind
    }
}
