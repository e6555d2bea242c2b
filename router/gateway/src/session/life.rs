//! A session's greeting, its loop over the client's messages, and its end.

use std::{sync::Arc, time::Duration};

use bytes::Buf;
use tenantry_tenant_schema::Socket;
use tokio::time::timeout;

use super::{
    state::{Activity, Origin, Request, Session, Status},
    transaction::{Alone, Use},
};
use crate::{
    access::{Access, Choice},
    buffers::{Buffers, say_last},
    error::{Result, SqlError, Stop, violation},
    message::{HEADER_BYTES, header},
    registry::Client,
    settings::{APPLICATION_NAME, READ_ONLY, Reported, Settings},
    shared::Shared,
    sql::Kind,
};

/// How long the server connection of a client that has gone may take to be cleaned.
const CLEANING_TIMEOUT: Duration = Duration::from_secs(1);
/// PostgreSQL's own limit.
const MAX_MESSAGE_BYTES: usize = (1 << 30) - 1;

/// A client that has logged in.
pub(crate) struct Admitted {
    pub socket: Box<dyn Socket>,
    pub user: String,
    pub client: Arc<Client>,
    pub access: Access,
    pub home: Option<Arc<Choice>>,
    pub choice: Option<Arc<Choice>>,
    pub settings: Settings,
}

pub(crate) async fn serve(shared: Arc<Shared>, admitted: Admitted) {
    let Admitted { socket, user, client, access, home, choice, settings } = admitted;
    let settings = Arc::new(settings);
    let mut session = Session {
        shared,
        client,
        access: access.into(),
        socket,
        buffers: Buffers::default(),
        unread: 0,
        activity: Activity::Working,
        timer: None,
        startup_settings: settings.clone(),
        settings,
        greeting: Reported::default(),
        told: Reported::default(),
        statements: Default::default(),
        types_from: None,
        home,
        choice,
        status: Status::Idle,
        is_skipping: false,
        transaction: Default::default(),
        link: None,
        awaited: Default::default(),
        passing: (0, false),
        is_copying_in: false,
        rows: None,
    };
    let mut result = Box::pin(session.greet(&user)).await;
    while result.is_ok() {
        result = session.handle_next().await;
    }
    Box::pin(session.end(result)).await;
}

impl Session {
    async fn greet(&mut self, user: &str) -> Result {
        let mut greeting = self.reported_at_start().await?;
        greeting.set(APPLICATION_NAME, self.settings.application_name().as_bytes());
        let output = &mut self.buffers.output;
        output.parameter_status("session_authorization", user.as_bytes());
        greeting.iter().for_each(|(name, value)| output.parameter_status(name, value));
        output.message(b'K', &[&self.client.key.to_be_bytes()]);
        output.message(b'Z', &[b"I"]);
        self.greeting = greeting;
        self.told = self.greeting.clone();
        Ok(())
    }

    /// A server checks the startup settings and says what they amount to. Its answer is kept for the next clients of
    /// its cluster with the same settings, so most logins need no server connection.
    async fn reported_at_start(&mut self) -> Result<Reported> {
        let cluster = self.choice.as_ref().map(|choice| choice.tenant.0.cluster);
        let mut settings = self.settings.values.clone();
        settings.remove(APPLICATION_NAME);
        let key = (cluster, settings);
        if let Some(reported) = self.shared.greetings.get(&key) {
            return Ok(reported);
        }
        self.engage(Use { kind: Kind::Read, effects: None, alone: Some(Alone::BeforeSync) }).await?;
        let is_made_read_only = self.chosen().is_none_or(|choice| choice.caller.is_some());
        self.sync_server().await?;
        if self.is_skipping {
            return Err(Stop::Closed);
        }
        let mut reported = self.server().reported.clone();
        self.finish().await?;
        if is_made_read_only {
            reported.set(READ_ONLY, b"off");
        }
        if [READ_ONLY, "in_hot_standby"].iter().all(|name| reported.get(name) != Some(b"on")) {
            self.shared.greetings.insert(key, reported.clone());
        }
        Ok(reported)
    }

    async fn handle_next(&mut self) -> Result {
        self.activity = Activity::Listening;
        self.leave_if_stopping()?;
        self.wait(HEADER_BYTES, |session, _| session.can_take(HEADER_BYTES).then_some(())).await?;
        self.activity = Activity::Working;
        let tag = self.take_header()?;
        if self.transaction.has_ended && tag != b'S' {
            Box::pin(self.end_in_batch()).await?;
        }
        let handled = match tag {
            b'X' => return Err(Stop::Closed),
            b'S' => self.sync().await,
            // What is left of a `COPY` that has failed.
            b'd' | b'c' | b'f' => Ok(()),
            b'Q' | b'F' | b'P' | b'B' | b'D' | b'E' | b'C' | b'H' if self.is_skipping => Ok(()),
            b'Q' => self.query().await,
            b'F' => Box::pin(self.function_call()).await,
            b'P' => self.parse().await,
            b'B' => self.bind().await,
            b'D' => self.describe().await,
            b'E' => self.execute().await,
            b'C' => self.close().await,
            b'H' => Box::pin(self.flush()).await,
            _ => return Err(violation(format!("invalid frontend message type {tag}"))),
        };
        self.report(handled).await?;
        self.pass_rest(false).await
    }

    /// Takes a header that has arrived, and returns the message's type.
    pub(super) fn take_header(&mut self) -> Result<u8> {
        let (tag, length) = header(&self.buffers.input).expect("it has arrived");
        let limit = if matches!(tag, b'Q' | b'P' | b'B' | b'F' | b'd') { MAX_MESSAGE_BYTES } else { 10_000 };
        self.unread = length.filter(|length| *length <= limit).ok_or_else(|| violation("invalid message length"))?;
        self.buffers.input.advance(HEADER_BYTES);
        Ok(tag)
    }

    /// Reports a statement's error to the client, and fails its transaction as PostgreSQL would.
    pub(super) async fn report(&mut self, handled: Result) -> Result {
        let error = match handled {
            Err(Stop::Error(error)) if !self.is_skipping => error,
            Err(Stop::Error(_) | Stop::Reported) => return Ok(()),
            other => return other,
        };
        if self.transaction.is_engaged {
            let parts: [&[u8]; 2] = [b"tenantry_refusal\0", b"SELECT the_gateway_has_refused_a_statement\0\0\0"];
            self.send(b'P', &parts, 0, Request::Refusal(error), Origin::Client);
            return Box::pin(self.drain()).await;
        }
        error.write("ERROR", &mut self.buffers.output);
        self.note_error();
        Ok(())
    }

    pub(super) fn note_error(&mut self) {
        self.is_skipping = true;
        self.is_copying_in = false;
        self.transaction.has_failed = true;
        self.transaction.cannot_replay = true;
        if self.status == Status::InBlock {
            self.status = Status::Failed;
        }
    }

    pub(super) fn leave_if_stopping(&self) -> Result {
        let is_idle =
            self.activity == Activity::Listening && self.status == Status::Idle && !self.transaction.is_engaged;
        if is_idle && self.shared.is_stopping() {
            return Err(SqlError::new("57P01", "the gateway is shutting down; connect again").fatal());
        }
        Ok(())
    }

    async fn end(mut self, result: Result) {
        if let Err(Stop::Fatal(error) | Stop::Error(error)) = result
            && self.passing.0 == 0
        {
            tracing::debug!(code = error.code, cause = %error.message, "ended a connection to the gateway");
            error.write("FATAL", &mut self.buffers.output);
        }
        let last_words = self.buffers.take_unwritten();
        self.activity = Activity::Leaving;
        // A batch that is half sent must not be completed, which would commit it.
        let is_quiet =
            self.awaited.is_empty() && self.link.as_ref().is_some_and(|link| link.is_synced && !link.is_spoilt);
        if is_quiet {
            let _ = timeout(CLEANING_TIMEOUT, self.let_go()).await;
        }
        self.link = None;
        self.client.hold(None);
        if !last_words.is_empty() {
            say_last(&mut *self.socket, &last_words).await;
        }
    }
}
