//! The extended query protocol: statements, portals, and the batches that a `Sync` ends.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::BytesMut;
use tenantry_router_core::Tenant;
use tokio::time::timeout;

use super::{
    state::{Activity, Handover, Origin, Portal, PortalHome, Request, Retry, Session, Status},
    transaction::{Alone, Use},
};
use crate::{
    buffers::LARGE_BYTES,
    error::{Result, SqlError, Stop, violation},
    message::{Bind, FIRST_USER_TYPE, HEADER_BYTES, Output, Reader, messages},
    sql::{Answer, Argument, Change, Command, Effects, Kind, Set, mentions_choice},
    statement::{Statement, tick},
};

/// How long a `Parse` by itself waits for a connection that seemed to be free.
const PARSE_WAIT: Duration = Duration::from_millis(500);
const MAX_PORTALS: usize = 1000;
/// A longer batch is not kept to be repeated.
const MAX_RETRY_BYTES: usize = 16 << 10;

fn malformed() -> Stop {
    violation("invalid message format")
}

impl Session {
    /// The length of the rest of the batch, if all of it has arrived, and it runs one statement with `binds` to come.
    fn lone_batch(&self, mut binds: usize) -> Option<usize> {
        let mut length = 0;
        for (tag, body) in messages(&self.buffers.input).take(6).filter(|_| self.unread == 0) {
            length += HEADER_BYTES + body.len();
            match tag {
                b'S' => return Some(length),
                b'B' => binds = binds.checked_sub(1)?,
                b'D' | b'E' => {}
                _ => break,
            }
        }
        None
    }

    /// Whether the gateway alone describes it. What it may have to answer must not wait for a server to do that.
    fn describes_itself(&self, statement: &Statement) -> bool {
        match &statement.scanned.command {
            Some(Command::Set(set)) => set.is_choice(),
            Some(_) => !self.transaction.is_engaged,
            None => statement.scanned.kind == Kind::Empty && !self.transaction.is_engaged,
        }
    }

    /// False if the statement is to reach a server only when it is used. With no tenant, its tables cannot be looked up.
    /// And a `Parse` by itself must not queue: pgbench blocks on it, and with it its clients that hold the connections.
    async fn engage_to_parse(&mut self, kind: Kind) -> Result<bool> {
        let Some(Tenant(tenant)) = self.chosen().map(|choice| &choice.tenant) else { return Ok(false) };
        let purpose = Use { kind, effects: None, alone: self.lone_batch(1).and(Some(Alone::BeforeSync)) };
        if self.link.is_some() || self.status == Status::Failed || self.buffers.input.first() != Some(&b'S') {
            return self.engage(purpose).await.map(|()| true);
        }
        if self.shared.pipeline.budgets.of(tenant.cluster).is_full_for(tenant.id) {
            return Ok(false);
        }
        let Ok(engaged) = Box::pin(timeout(PARSE_WAIT, self.engage(purpose))).await else {
            self.activity = Activity::Working;
            self.client.hold(None);
            return Ok(false);
        };
        engaged.map(|()| true)
    }

    pub(super) async fn parse(&mut self) -> Result {
        let (body, memory) = self.take_sql().await?;
        let mut reader = Reader(&body);
        let name = reader.text().ok_or_else(malformed)?;
        let statement = Statement::read(!name.is_empty(), reader.0, self.has_backslashes(), memory);
        let statement = Arc::new(statement.ok_or_else(malformed)?);
        if self.home.is_some() && self.types_from.is_none() && statement.types().any(|id| id >= FIRST_USER_TYPE) {
            self.types_from = self.chosen().map(|choice| choice.tenant.0.login.user.clone());
        }
        if self.describes_itself(&statement) || !self.engage_to_parse(statement.scanned.kind).await? {
            self.catch_up().await?;
            self.statements.insert(name, statement)?;
            self.buffers.output.message(b'1', &[]);
            return Ok(());
        }

        self.statements.insert(name, statement.clone())?;
        self.prepare(&statement, Some(name));
        Ok(())
    }

    pub(super) async fn bind(&mut self) -> Result {
        let body = self.take(LARGE_BYTES).await?;
        let bind = Bind::read(&body).ok_or_else(malformed)?;
        let statement = self.statements.get(bind.statement)?.clone();
        let command = fill(&statement, &bind);
        let is_own = match &command {
            Some(command) => self.answers_itself(command),
            None => self.describes_itself(&statement),
        };
        let home = if is_own {
            if command.is_none() && statement.scanned.command.is_some() {
                return Err(SqlError::new("08P01", "the statement's parameters are missing, or over 64 kB").into());
            }
            self.catch_up().await?;
            self.buffers.output.message(b'2', &[]);
            PortalHome::Gateway(bind.result_formats().unwrap_or_default().1)
        } else {
            PortalHome::Server(self.bind_on_server(&statement, &bind, &body).await?)
        };
        let portals = &mut self.transaction.portals;
        portals.retain(|portal| *portal.name != *bind.portal);
        if portals.len() >= MAX_PORTALS {
            return Err(SqlError::new("54000", "a transaction can have 1,000 portals open").into());
        }
        portals.push(Portal { name: bind.portal.into(), statement, command, home });
        Ok(())
    }

    /// Returns the statement's key on the server.
    async fn bind_on_server(
        &mut self,
        statement: &Arc<Statement>,
        bind: &Bind<'_>,
        body: &[u8],
    ) -> Result<Option<u128>> {
        let scanned = &statement.scanned;
        let named = named_settings(&scanned.effects, bind);
        let rest = self.lone_batch(0).filter(|_| !self.transaction.is_engaged);
        let effects = Some(named.as_ref().unwrap_or(&scanned.effects));
        self.engage(Use { kind: scanned.kind, effects, alone: rest.and(Some(Alone::BeforeSync)) }).await?;
        if let Some(rest) = rest.filter(|rest| body.len() + rest <= MAX_RETRY_BYTES)
            && matches!((&self.transaction.retry, scanned.kind), (Retry::No, Kind::Read | Kind::Write))
        {
            let mut batch = Output(Vec::with_capacity(HEADER_BYTES + body.len() + rest));
            batch.message(b'B', &[body]);
            batch.0.extend_from_slice(&self.buffers.input[..rest]);
            self.transaction.retry = Retry::Possible(batch.0);
        }

        let key = self.key_of(statement);
        let mut name = self.prepare(statement, None);
        let told = *statement.shape.lock();
        let next = messages(&self.buffers.input).next().filter(|_| self.unread == 0);
        let asks_again = next.is_some_and(|(tag, body)| tag == b'D' && body.starts_with(b"P"));
        // A format for each column shows that it has kept them all the same.
        let asks_again = asks_again && bind.result_formats().is_some_and(|(count, _)| count <= 1);
        let fits =
            |session: &mut Self| session.shape_on_server(key).is_some_and(|shape| told.holds_for(*shape, asks_again));
        // The driver would decode rows by a description that it got elsewhere, or before a migration.
        if !fits(self) {
            if self.awaited.iter().all(|awaited| !matches!(awaited.request, Request::Parse(other, _) if other == key)) {
                statement.parsed_at.store(tick(), Relaxed);
                name = self.prepare(statement, None);
            }
            let request = Request::Describe(Some((statement.clone(), key)));
            self.send(b'D', &[b"S", &name, b"\0"], 0, request, Origin::Gateway);
            self.catch_up().await?;
            if !fits(self)
                && !statement.shape.lock().holds_for(*self.shape_on_server(key).expect("it is prepared"), asks_again)
            {
                return Err(SqlError::stale_plan().into());
            }
        }
        named.inspect(|effects| self.transaction.effects.add(effects));
        self.transaction.has_run = true;
        let parts = [bind.portal, b"\0", &name, b"\0", bind.rest];
        self.send(b'B', &parts, self.unread, Request::Bind(Some(statement.clone())), Origin::Client);
        self.pass_rest(true).await?;
        Ok(key)
    }

    fn portal(&self, name: &[u8]) -> Option<&Portal> {
        self.transaction.portals.iter().rfind(|portal| *portal.name == *name)
    }

    pub(super) async fn describe(&mut self) -> Result {
        let body = self.take(LARGE_BYTES).await?;
        match read_target(&body)? {
            (b'S', name) => {
                let statement = self.statements.get(name)?.clone();
                if self.describes_itself(&statement) {
                    self.catch_up().await?;
                    describe_parameters(&statement, &mut self.buffers.output);
                    describe_rows(&statement, 0, &mut self.buffers.output);
                    return Ok(());
                }
                self.engage(Use { kind: statement.scanned.kind, effects: None, alone: None }).await?;
                let name = self.prepare(&statement, None);
                let key = self.key_of(&statement);
                self.send(b'D', &[b"S", &name, b"\0"], 0, Request::Describe(Some((statement, key))), Origin::Client);
            }
            (_, name) => match self.portal(name).map(|portal| (portal.statement.clone(), portal.home)) {
                Some((statement, PortalHome::Gateway(format))) => {
                    self.catch_up().await?;
                    describe_rows(&statement, format, &mut self.buffers.output);
                }
                found => {
                    self.engage_for_portal(name, found.as_ref().map(|(statement, _)| statement)).await?;
                    let subject = match found {
                        Some((statement, PortalHome::Server(key))) => Some((statement, key)),
                        _ => None,
                    };
                    self.send(b'D', &[&body], 0, Request::Describe(subject), Origin::Client);
                }
            },
        }
        Ok(())
    }

    /// A portal with no `statement` was not bound through the gateway, and may be a cursor.
    async fn engage_for_portal(&mut self, name: &[u8], statement: Option<&Arc<Statement>>) -> Result {
        // The server's unnamed portal would be one of the gateway's own.
        if statement.is_none() && name.is_empty() {
            return Err(SqlError::new("34000", "portal \"\" does not exist").into());
        }
        let is_ending = statement.is_some_and(|statement| statement.scanned.kind == Kind::End);
        if self.transaction.is_engaged && (is_ending || self.holds(self.chosen().map(|choice| &choice.tenant))) {
            return Ok(());
        }
        Box::pin(self.engage(Use { kind: Kind::Read, effects: None, alone: None })).await
    }

    pub(super) async fn execute(&mut self) -> Result {
        let body = self.take(LARGE_BYTES).await?;
        let name = Reader(&body).text().ok_or_else(malformed)?;
        let found = self.portal(name).map(|portal| (portal.statement.clone(), portal.command.clone(), portal.home));
        if let Some((statement, command, PortalHome::Gateway(_))) = found {
            match command {
                Some(command) if self.answers_itself(&command) => self.run_command(&command, statement.text()).await?,
                Some(_) => {
                    return Err(SqlError::new("55000", "the portal cannot be run any more; bind it again").into());
                }
                None => self.catch_up().await.map(|()| self.buffers.output.message(b'I', &[]))?,
            }
            self.transaction.has_ended = statement.scanned.kind == Kind::End;
            return Ok(());
        }
        self.engage_for_portal(name, found.as_ref().map(|(statement, ..)| statement)).await?;
        self.send(b'E', &[&body], 0, Request::Execute, Origin::Client);
        let Some((statement, command, _)) = found else {
            self.transaction.has_run = true;
            return Ok(());
        };
        self.note(&statement.scanned, statement.text(), command.as_ref());
        self.transaction.has_ended = statement.scanned.kind == Kind::End;
        // What the client's next messages mean depends on whether the server starts to copy, or drops statements.
        if matches!(statement.scanned.kind, Kind::Copy | Kind::Release) { self.catch_up().await } else { Ok(()) }
    }

    pub(super) async fn close(&mut self) -> Result {
        let body = self.take(LARGE_BYTES).await?;
        let (kind, name) = read_target(&body)?;
        let mut request = Request::Close;
        if kind == b'P' {
            self.transaction.portals.retain(|portal| *portal.name != *name);
        } else if let Some(statement) = self.statements.remove(name) {
            request = Request::CloseClients(name.into(), statement);
        }
        if self.transaction.is_engaged {
            // The server's copy of a statement stays for other clients. It closes another, to answer in turn.
            self.send(b'C', &[if kind == b'P' { &body } else { b"Stenantry_none\0" }], 0, request, Origin::Client);
        } else {
            self.buffers.output.message(b'3', &[]);
        }
        Ok(())
    }

    pub(super) async fn flush(&mut self) -> Result {
        let transaction = &self.transaction;
        // Some drivers prepare with a `Flush`, and may then stay idle for as long as they like.
        if transaction.is_engaged && !transaction.has_run && self.status == Status::Idle {
            self.disengage().await
        } else {
            self.drain().await
        }
    }

    /// What follows a `COMMIT` or a `ROLLBACK` is a new transaction, even with no `Sync` between.
    pub(super) async fn end_in_batch(&mut self) -> Result {
        self.transaction.has_ended = false;
        if self.transaction.is_engaged {
            self.sync_server().await?;
        }
        if self.status == Status::Idle && !self.is_skipping { self.finish().await } else { Ok(()) }
    }

    pub(super) async fn sync(&mut self) -> Result {
        self.transaction.has_ended = false;
        if self.transaction.is_engaged {
            self.sync_server().await?;
        }
        match std::mem::take(&mut self.transaction.retry) {
            Retry::Due(batch) => Box::pin(self.repeat(batch)).await,
            _ => self.end_batch().await,
        }
    }

    /// Puts a batch back before the client's next messages, as if it had not been seen yet.
    async fn repeat(&mut self, batch: Vec<u8>) -> Result {
        self.disengage().await?;
        let transaction = &mut self.transaction;
        (transaction.has_failed, transaction.has_used_tenant, transaction.cannot_replay) = (false, false, false);
        transaction.retry = Retry::Done;
        self.is_skipping = false;
        self.buffers.input = BytesMut::from(&[&batch, &self.buffers.input[..]].concat()[..]);
        Ok(())
    }

    pub(super) async fn end_batch(&mut self) -> Result {
        let transaction = &self.transaction;
        // Settings were made outside of a block, and then a tenant was chosen.
        if !transaction.is_engaged
            && self.status == Status::Idle
            && !transaction.opening.is_empty()
            && !self.is_skipping
        {
            let engaged = Box::pin(self.engage(Use { kind: Kind::End, effects: None, alone: None })).await;
            self.report(engaged).await?;
            if self.transaction.is_engaged {
                Box::pin(self.sync_server()).await?;
            }
        }
        if !self.is_skipping && self.transaction.handover != Handover::Failed {
            self.warn_of_unused_choice();
        }
        self.ready().await
    }
}

/// The kind and the name in a `Describe` or a `Close`.
fn read_target(body: &[u8]) -> Result<(u8, &[u8])> {
    match body {
        [kind @ (b'S' | b'P'), name @ ..] => Ok((*kind, Reader(name).text().ok_or_else(malformed)?)),
        _ => Err(malformed()),
    }
}

/// A statement's command, with the values of its parameters.
fn fill(statement: &Statement, bind: &Bind) -> Option<Command> {
    let Some(Command::Set(set)) = &statement.scanned.command else { return statement.scanned.command.clone() };
    let [name, value, is_local] = set.arguments().map(|argument| bind.fill(argument));
    Some(Command::Set(Set { name: name?, value: value?, is_local: is_local?, answer: set.answer.clone() }.into()))
}

/// The effects with the settings that parameters name, if any do.
fn named_settings(effects: &Effects, bind: &Bind) -> Option<Effects> {
    let mut named = Some(effects).filter(|effects| effects.computes_name || !effects.named_by.is_empty())?.clone();
    named.chooses |= effects.computes_name && mentions_choice(bind.rest);
    for (number, for_session) in &effects.named_by {
        match bind.fill(&Argument::Parameter(*number)) {
            Some(Argument::Text(name)) if name.len() < 256 => {
                named.set(&name.to_ascii_lowercase(), *for_session, Change::Possible);
            }
            _ => named.sets_unknown |= for_session,
        }
    }
    Some(named)
}

fn describe_parameters(statement: &Statement, output: &mut Output) {
    const TYPES: [u32; 3] = [TEXT, TEXT, BOOLEAN];
    const TEXT: u32 = 25;
    const BOOLEAN: u32 = 16;
    let mut types: Vec<u32> = statement.types().collect();
    if let Some(Command::Set(set)) = &statement.scanned.command {
        for (argument, inferred) in set.arguments().into_iter().zip(TYPES) {
            if let Argument::Parameter(number @ 1..=3) = *argument {
                types.resize(types.len().max(number.into()), 0);
                let given = &mut types[usize::from(number) - 1];
                *given = if *given == 0 { inferred } else { *given };
            }
        }
    }
    let ids: Vec<u8> = types.iter().flat_map(|id| id.to_be_bytes()).collect();
    output.message(b't', &[&(types.len() as u16).to_be_bytes(), &ids]);
}

fn describe_rows(statement: &Statement, format: u16, output: &mut Output) {
    match &statement.scanned.command {
        Some(Command::Set(set)) if let Answer::Column(name) = &set.answer => output.text_column(name, format),
        _ => output.message(b'n', &[]),
    }
}
