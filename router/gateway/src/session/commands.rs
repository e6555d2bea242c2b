//! The statements that the gateway answers itself.

use std::sync::Arc;

use super::state::{Replay, Session, Status};
use crate::{
    access::caller_of,
    error::{Result, SqlError},
    sql::{Answer, Command, Set, TOKEN_SETTING},
};

impl Session {
    pub(super) fn answers_itself(&self, command: &Command) -> bool {
        let transaction = &self.transaction;
        let is_detached = !transaction.is_engaged;
        match command {
            Command::Set(set) => set.is_choice(),
            Command::Begin(_) | Command::DiscardAll => {
                is_detached && self.status == Status::Idle && transaction.opening.is_empty()
            }
            Command::Commit | Command::Rollback => {
                is_detached
                    && (self.status == Status::Failed || transaction.opening.len() <= transaction.has_begun.into())
            }
            Command::Deallocate(Some(name)) => self.statements.has(name.as_bytes()),
            // Otherwise the server may have some that `PREPARE` has made.
            Command::Deallocate(None) => !self.is_pinned() && !transaction.effects.takes_state,
        }
    }

    /// Sends all of its answer but a description of rows. A transaction that it ends is the caller's to finish.
    pub(super) async fn run_command(&mut self, command: &Command, text: &[u8]) -> Result {
        self.catch_up().await?;
        let is_settled = self.link.as_ref().is_none_or(|link| link.is_synced);
        if self.status == Status::Failed && is_settled && !matches!(command, Command::Commit | Command::Rollback) {
            return Err(SqlError::aborted().into());
        }
        let tag = match command {
            Command::Begin(tag) => {
                self.begin(text);
                tag
            }
            Command::Commit | Command::Rollback => {
                if self.status == Status::Idle {
                    SqlError::new("25P01", "there is no transaction in progress")
                        .write("WARNING", &mut self.buffers.output);
                }
                self.transaction.has_failed = self.status == Status::Failed || *command == Command::Rollback;
                self.status = Status::Idle;
                self.transaction.opening.clear();
                if self.transaction.has_failed { "ROLLBACK" } else { "COMMIT" }
            }
            Command::Deallocate(Some(name)) => {
                self.statements.remove(name.as_bytes());
                "DEALLOCATE"
            }
            Command::Deallocate(None) => {
                self.statements = Default::default();
                "DEALLOCATE ALL"
            }
            Command::DiscardAll => {
                Box::pin(self.discard_all()).await?;
                "DISCARD ALL"
            }
            Command::Set(set) => {
                Box::pin(self.choose(set)).await?;
                match &set.answer {
                    Answer::Tag(tag) => tag,
                    Answer::Column(_) => {
                        self.buffers.output.text_row(set.value.text().unwrap_or_default());
                        "SELECT 1"
                    }
                }
            }
        };
        self.buffers.output.command_complete(tag);
        Ok(())
    }

    /// No server connection is taken until a statement needs one.
    pub(super) fn begin(&mut self, text: &[u8]) {
        self.transaction.opening.insert(0, Replay { text: text.into(), values: Vec::new() });
        self.transaction.has_begun = true;
        self.status = Status::InBlock;
    }

    async fn discard_all(&mut self) -> Result {
        if self.link.is_some() {
            self.let_go().await?;
        }
        self.statements = Default::default();
        self.settings = self.startup_settings.clone();
        self.choice = self.home.clone();
        self.transaction = Default::default();
        self.tell(self.greeting.clone());
        Ok(())
    }

    async fn choose(&mut self, set: &Set) -> Result {
        let before = self.chosen().cloned();
        let pipeline = &self.shared.pipeline;
        let choice = match set.value.text() {
            Some(token) if set.name.text().is_some_and(|name| name.eq_ignore_ascii_case(TOKEN_SETTING)) => {
                Some(Arc::new(self.access.by_token(pipeline, token, before.as_deref()).await?))
            }
            None | Some("") => self.home.clone(),
            Some(name) => Some(Arc::new(self.access.by_name(pipeline, name).await?)),
        };
        let tenant = choice.as_ref().map(|choice| &choice.tenant);
        let is_elsewhere = self.transaction.is_engaged && tenant.is_some() && !self.holds(tenant);
        if is_elsewhere && self.transaction.has_used_tenant {
            let message = format!("this transaction has used the tenant {}", self.server().tenant.slug());
            return Err(SqlError::new("25001", message).hint("End it before choosing another tenant.").into());
        }
        if is_elsewhere && self.transaction.cannot_replay {
            let error =
                SqlError::new("25001", "what this transaction has done so far cannot be repeated in the tenant");
            return Err(error.hint("Choose the tenant first, right after BEGIN.").into());
        }
        // A rollback to the savepoint would have to bring the earlier one back.
        let caller_before = caller_of(before.as_ref());
        let replaces_one = before.as_ref().is_some_and(|before| tenant.is_some_and(|it| it.id() != before.tenant.id()))
            || (caller_before.is_some() && tenant.is_some() && caller_before != caller_of(choice.as_ref()));
        if replaces_one && self.transaction.savepoints > 0 {
            let error =
                SqlError::new("25001", "the tenant and the caller cannot be replaced while a savepoint is open");
            return Err(error.hint("Choose them first, right after BEGIN.").into());
        }
        if is_elsewhere {
            self.disengage().await?;
        }
        if !set.is_local.is_true() {
            self.transaction.lasting_choice = Some(choice.clone());
        }
        let has_caller = caller_before.or(caller_of(choice.as_ref())).is_some();
        self.transaction.choice = Some(choice);
        if self.transaction.is_engaged && has_caller {
            self.apply_caller();
            self.catch_up().await?;
        }
        Ok(())
    }

    /// As PostgreSQL does for a `SET LOCAL` that nothing could use.
    pub(super) fn warn_of_unused_choice(&mut self) {
        let transaction = &self.transaction;
        let is_local = transaction.choice.is_some() && transaction.lasting_choice.is_none();
        if self.status == Status::Idle && is_local && !transaction.has_run && !transaction.has_begun {
            let warning = SqlError::new("25P01", "SET LOCAL can only be used in transaction blocks");
            warning.write("WARNING", &mut self.buffers.output);
        }
    }
}
