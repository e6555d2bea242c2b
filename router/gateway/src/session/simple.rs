//! The simple query protocol. A query goes to the server whole, unless the gateway must answer a part of it.

use std::ops::Range;

use super::{
    state::{Handover, Origin, Request, Session, Status},
    transaction::{Alone, Use},
};
use crate::{
    error::{Result, Stop, violation},
    sql::{self, Answer, Change, Command, Effects, Kind, Scanned, Statements},
};

/// A later part of a query is padded to its place, up to here, so that positions in errors are right.
const MAX_PADDING: usize = 4096;

impl Session {
    pub(super) async fn query(&mut self) -> Result {
        // After an error in a batch that has had no `Sync`, PostgreSQL skips a query too.
        self.catch_up().await?;
        self.statements.unnamed = None;
        let handled = match self.take_sql().await {
            Ok((body, _memory)) => match body.split_last() {
                Some((0, text)) if memchr::memchr(0, text).is_none() => self.run_parts(text).await,
                _ => Err(violation("invalid message format")),
            },
            Err(stop) => Err(stop),
        };
        self.end_query(handled).await
    }

    /// The fast path, which libpq uses for large objects.
    pub(super) async fn function_call(&mut self) -> Result {
        self.catch_up().await?;
        let call = Scanned {
            kind: Kind::Write,
            effects: Effects { runs_code: true, ..Effects::default() },
            ..Scanned::default()
        };
        let handled = async {
            self.engage(Use { kind: call.kind, effects: Some(&call.effects), alone: None }).await?;
            // It may be long, and must be sent whole once it is begun.
            self.catch_up().await?;
            self.note(&call, &[], None);
            self.send(b'F', &[], self.unread, Request::Ready { is_sync: false }, Origin::Client);
            self.pass_rest(true).await
        };
        let handled = handled.await;
        self.end_query(handled).await
    }

    async fn end_query(&mut self, handled: Result) -> Result {
        self.report(handled).await?;
        if self.transaction.is_engaged {
            self.sync_server().await?;
        }
        if self.transaction.is_implicit {
            Box::pin(self.end_implicit_block()).await?;
        }
        self.end_batch().await
    }

    async fn run_parts(&mut self, text: &[u8]) -> Result {
        let mut rest = sql::statements(text, self.has_backslashes());
        if rest.is_done() {
            self.buffers.output.message(b'I', &[]);
        }
        let mut is_split = None;
        while let Some(first) = rest.next() {
            let is_first = is_split.is_none();
            let is_split = *is_split.get_or_insert_with(|| rest.clone().any(|later| self.interrupts(&later)));
            if !is_first {
                // Parts that the gateway answers itself would otherwise fill its memory, and hold its thread.
                tokio::task::consume_budget().await;
                Box::pin(self.wait(0, |session, _| session.can_take(0).then_some(()))).await?;
            }
            // A `BEGIN` with more behind it must not count if the rest has a syntax error.
            let is_own = first.command.as_ref().filter(|command| {
                self.answers_itself(command)
                    && (first.kind != Kind::Begin || rest.clone().next().is_none_or(|next| self.interrupts(&next)))
            });
            let has_ended = match is_own {
                Some(command) => {
                    self.run_own_part(command, &text[first.range.clone()]).await?;
                    first.kind == Kind::End
                }
                None => self.forward(text, first, &mut rest, is_first, is_split).await?,
            };
            if has_ended && !rest.is_done() {
                Box::pin(self.finish()).await?;
            }
        }
        Ok(())
    }

    async fn run_own_part(&mut self, command: &Command, text: &[u8]) -> Result {
        if let Command::Set(set) = command {
            if set.arguments().iter().any(|argument| matches!(argument, sql::Argument::Parameter(_))) {
                return Err(crate::error::SqlError::new("42P02", "there is no parameter $1").into());
            }
            if let Answer::Column(name) = &set.answer {
                self.buffers.output.text_column(name, 0);
            }
        }
        self.run_command(command, text).await
    }

    /// Whether the gateway must answer this statement in the middle of a query.
    fn interrupts(&self, statement: &Scanned) -> bool {
        let command = statement.command.as_ref();
        command.is_some_and(|it| matches!(it, Command::Set(_) | Command::Deallocate(_)) && self.answers_itself(it))
    }

    /// Sends `first` and the statements that can go with it as one query. Returns whether the last ends a transaction.
    async fn forward(
        &mut self,
        text: &[u8],
        first: Scanned,
        rest: &mut Statements<'_>,
        is_first: bool,
        is_split: bool,
    ) -> Result<bool> {
        let others = rest.clone();
        let mut run = Run::of(&first, self.ends_part(&first, is_split));
        while !run.must_end
            && let mut ahead = rest.clone()
            && let Some(next) = ahead.next().filter(|next| !self.interrupts(next))
        {
            run.add(&next, self.ends_part(&next, is_split));
            *rest = ahead;
        }
        let is_last = rest.is_done();
        // The statements of one query are one transaction, however many parts it is sent in.
        if !is_last && !run.has_ended && !run.has_begun && self.status == Status::Idle && !self.transaction.is_engaged {
            self.begin(b"BEGIN");
            self.transaction.is_implicit = true;
        }
        let alone = (is_last && run.is_plain).then_some(Alone::InQuery);
        self.engage(Use { kind: run.kind, effects: Some(&run.effects), alone }).await?;
        self.note(&first, &text[first.range.clone()], first.command.as_ref());
        for next in others.take(run.count - 1) {
            self.note(&next, &text[next.range.clone()], next.command.as_ref());
        }

        let range = if is_first { 0 } else { run.range.start }..if is_last { text.len() } else { run.range.end };
        let before = text[..range.start.min(MAX_PADDING)].iter().filter(|byte| **byte & 0xc0 != 0x80).count();
        let blanked = self.without_public(&text[range.clone()], run.effects.names_public);
        let parts = [&[b' '; MAX_PADDING][..before], blanked.as_deref().unwrap_or(&text[range]), b"\0"];
        self.server().unnamed = 0;
        self.send(b'Q', &parts, 0, Request::Ready { is_sync: false }, Origin::Client);
        self.drain().await?;
        if self.is_skipping { Err(Stop::Reported) } else { Ok(run.has_ended) }
    }

    /// Whether the gateway must act before what follows this statement: a choice ends, or startup settings return.
    fn ends_part(&self, Scanned { kind, effects, .. }: &Scanned, is_split: bool) -> bool {
        let resets = effects.resets_all || effects.settings.iter().any(|(_, change)| *change == Change::Reset);
        match kind {
            Kind::End => is_split || self.transaction.choice.is_some(),
            Kind::Setup => resets,
            _ => false,
        }
    }

    async fn end_implicit_block(&mut self) -> Result {
        if self.status == Status::InBlock && self.transaction.opening.len() > 1 {
            let engaged = self.engage(Use { kind: Kind::End, effects: None, alone: None }).await;
            self.report(engaged).await?;
        }
        if self.transaction.is_engaged && self.transaction.handover != Handover::Failed && self.status != Status::Idle {
            self.run_own(if self.status == Status::Failed { b"ROLLBACK" } else { b"COMMIT" }, &[], Origin::Gateway);
            self.sync_server().await?;
        }
        self.transaction.opening.clear();
        self.status = Status::Idle;
        Ok(())
    }
}

/// Statements that go to the server as one query.
struct Run {
    range: Range<usize>,
    count: usize,
    /// Of the one that needs most.
    kind: Kind,
    effects: Effects,
    /// All only read or write.
    is_plain: bool,
    has_begun: bool,
    /// The last one ends a transaction.
    has_ended: bool,
    must_end: bool,
}

impl Run {
    fn of(first: &Scanned, must_end: bool) -> Self {
        let range = first.range.clone();
        let (kind, effects) = (first.kind, Effects::default());
        let mut run =
            Self { range, count: 0, kind, effects, is_plain: true, has_begun: false, has_ended: false, must_end };
        run.add(first, must_end);
        run
    }

    fn add(&mut self, next: &Scanned, must_end: bool) {
        if self.kind == Kind::End || matches!(next.kind, Kind::Write | Kind::Copy | Kind::Other) {
            self.kind = next.kind;
        }
        self.range.end = next.range.end;
        self.count += 1;
        self.effects.chooses |= next.effects.chooses;
        self.effects.chains |= next.effects.chains;
        self.effects.resets_all |= next.effects.resets_all;
        self.effects.takes_state |= next.effects.takes_state;
        self.effects.names_public |= next.effects.names_public;
        self.is_plain &= matches!(next.kind, Kind::Read | Kind::Write);
        self.has_begun = next.kind == Kind::Begin || (self.has_begun && next.kind != Kind::End);
        self.has_ended = next.kind == Kind::End;
        self.must_end = must_end;
    }
}
