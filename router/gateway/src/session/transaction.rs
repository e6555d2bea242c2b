//! Takes a server connection for a transaction's first statement, and gives it back after its last.

use std::{pin::pin, sync::Arc, task::Poll};

use tenantry_router_core::{Intent, Tenant};

use super::state::{Activity, Handover, Origin, PortalHome, Replay, Session, Status};
use crate::{
    access::{Access, Choice},
    error::{Result, SqlError, Stop},
    registry::{Client, Holding, Signal},
    server::{Link, OPENED_FOR, Server, User},
    shared::Shared,
    sql::{Change, Command, Effects, Kind, Scanned},
};

/// The most that a transaction can set up before it chooses its tenant.
const MAX_REPLAYS: usize = 100;
const MAX_REPLAY_BYTES: usize = 8 << 10;

/// What a server connection is needed for.
#[derive(Clone, Copy)]
pub(super) struct Use<'a> {
    pub kind: Kind,
    /// `None` if the statement is only parsed or described.
    pub effects: Option<&'a Effects>,
    pub alone: Option<Alone>,
}

/// How a statement arrives that has nothing else in its transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Alone {
    BeforeSync,
    InQuery,
}

impl Session {
    /// Afterwards the transaction has a server connection of the chosen tenant, or of the lobby if none is chosen.
    pub(super) async fn engage(&mut self, purpose: Use<'_>) -> Result {
        let is_ending = purpose.kind == Kind::End;
        if self.status == Status::Failed && !self.transaction.is_engaged {
            return Err(SqlError::aborted().into());
        }
        if let Some(effects) = purpose.effects.filter(|_| !is_ending) {
            self.admit(purpose.kind, effects)?;
        }
        if self.transaction.is_engaged {
            if is_ending || self.holds(self.chosen().map(|choice| &choice.tenant)) {
                if !self.transaction.to_restore.is_empty() && self.status == Status::InBlock && !is_ending {
                    self.restore_startup_settings();
                }
                return Ok(());
            }
            if self.transaction.has_used_tenant || self.transaction.cannot_replay {
                return Err(SqlError::no_tenant().into());
            }
            Box::pin(self.disengage()).await?;
        }
        if let Some(choice) = self.chosen().filter(|choice| !choice.checked.is_fresh(&self.shared.pipeline)).cloned() {
            let renewed = match Box::pin(renew(&self.shared, &self.access, &choice)).await {
                // A pool's reset must get a connection out of an expired token or a suspended tenant.
                Err(Stop::Error(_)) if self.home.is_none() && purpose.effects.is_some_and(|it| it.resets_all) => None,
                renewed => Some(renewed?.into()),
            };
            *self.transaction.choice.as_mut().unwrap_or(&mut self.choice) = renewed;
        }
        let is_plain = purpose.alone.is_some() && self.transaction.opening.is_empty();
        let intent = if is_plain && purpose.kind == Kind::Read { Intent::Read } else { Intent::MayWrite };

        match self.link.as_ref().and_then(|link| link.pin) {
            None => self.take_connection(intent).await?,
            Some(_) if self.holds(self.chosen().map(|choice| &choice.tenant)) => {}
            Some(pin) => {
                let slug = self.server().tenant.slug().clone();
                let message = format!("this connection has session state ({}) in the tenant {slug}", pin.as_str());
                let hint = "Choose that tenant and let go of the state, or run DISCARD ALL.";
                return Err(SqlError::new("55006", message).hint(hint).into());
            }
        }
        let tenant = self.server().tenant.clone();
        self.require_same_types(&tenant)?;
        self.transaction.is_engaged = true;
        self.transaction.handover = Handover::Committed;
        let will_commit = purpose.alone == Some(Alone::BeforeSync) || self.server().query_ends_batch;
        self.hand_over(is_plain && will_commit && matches!(purpose.kind, Kind::Read | Kind::Write));
        let opening = std::mem::take(&mut self.transaction.opening);
        for Replay { text, values } in &opening {
            self.run_own(text, &values.iter().map(Option::as_deref).collect::<Vec<_>>(), Origin::Handover);
        }
        self.transaction.opening = opening;
        if self.transaction.effects.resets_all {
            self.apply_caller();
        }
        Ok(())
    }

    /// Whether the server connection is this tenant's, or with `None` the lobby's.
    pub(super) fn holds(&self, tenant: Option<&Tenant>) -> bool {
        self.link.as_ref().is_some_and(|link| tenant.map_or(link.tenant.0.is_lobby(), |it| it.id() == link.tenant.id()))
    }

    /// Refuses what must not run, and counts the transaction.
    fn admit(&mut self, kind: Kind, effects: &Effects) -> Result {
        if effects.chooses {
            let error =
                SqlError::new("0A000", "tenantry.tenant and tenantry.token are set in a statement of their own");
            let hint = "Write SET LOCAL tenantry.tenant = 'SLUG', or SELECT set_config('tenantry.tenant', $1, true).";
            return Err(error.hint(hint).into());
        }
        if effects.chains && self.transaction.choice.is_some() {
            let error =
                SqlError::new("0A000", "AND CHAIN cannot end a transaction that has chosen a tenant or a caller");
            return Err(error.hint("End it, and begin another.").into());
        }
        match self.transaction.choice.as_ref().unwrap_or(&self.choice) {
            None if effects.takes_state || matches!(kind, Kind::Write | Kind::Copy | Kind::Other) => {
                return Err(SqlError::no_tenant().into());
            }
            Some(choice) if self.transaction.counted_in != Some(choice.tenant.id()) => {
                self.shared.pipeline.count(&choice.tenant, choice.caller.as_ref().is_none_or(|it| it.is_billed))?;
                self.shared.transactions.increment(1);
                self.transaction.counted_in = Some(choice.tenant.id());
            }
            _ => {}
        }
        Ok(())
    }

    async fn take_connection(&mut self, intent: Intent) -> Result {
        let (shared, access, client) = (self.shared.clone(), self.access.clone(), self.client.clone());
        let checkout = check_out(&shared, &access, &client, self.chosen().cloned(), intent);
        let mut checkout = pin!(OPENED_FOR.scope(self.settings.clone(), checkout));
        self.activity = Activity::Queued;
        let link = self
            .wait(0, |_, task| if let Poll::Ready(link) = checkout.as_mut().poll(task) { Some(link) } else { None })
            .await;
        self.activity = Activity::Working;
        self.link = Some(link.flatten().inspect_err(|_| client.hold(None))?);
        Ok(())
    }

    /// Takes note of a statement that is being sent. `command` has its parameters filled in.
    pub(super) fn note(&mut self, scanned: &Scanned, text: &[u8], command: Option<&Command>) {
        let Scanned { kind, effects, .. } = scanned;
        let is_in_lobby = self.holds(None);
        if *kind == Kind::Other {
            self.server().survey = None;
        }
        let transaction = &mut self.transaction;
        transaction.has_run = true;
        transaction.effects.add(effects);
        transaction.savepoints = transaction.savepoints.saturating_add_signed(effects.savepoints.into());
        if *kind == Kind::Setup {
            let is_reset =
                |name: &String| effects.resets_all || effects.settings.contains(&(name.clone(), Change::Reset));
            transaction
                .to_restore
                .retain(|name| !is_reset(name) && effects.settings.iter().all(|(set, _)| set != name));
            transaction.to_restore.extend(self.startup_settings.values.keys().filter(|name| is_reset(name)).cloned());
        }
        if effects.resets_all {
            transaction.choice = Some(self.home.clone());
            transaction.lasting_choice = Some(self.home.clone());
        }
        let replay = match (kind, command) {
            (Kind::Empty, _) => return,
            (Kind::End, _) => {
                transaction.opening.clear();
                (transaction.has_begun, transaction.savepoints) = (false, 0);
                (transaction.has_used_tenant, transaction.cannot_replay) = (false, false);
                return;
            }
            (Kind::Begin, _) if transaction.has_begun => return,
            // Only on `_fleet` can a transaction change its server connection.
            _ if self.home.is_some() || transaction.has_used_tenant => None,
            (Kind::Begin | Kind::Setup, _) => Some(Replay { text: text.into(), values: Vec::new() }),
            (_, Some(Command::Set(set))) => Some(Replay {
                text: (*b"SELECT pg_catalog.set_config($1, $2, $3)").into(),
                values: [set.name.text(), set.value.text(), Some(if set.is_local.is_true() { "t" } else { "f" })]
                    .map(|value| value.map(String::from))
                    .into(),
            }),
            _ => None,
        };
        transaction.has_begun |= *kind == Kind::Begin;
        let size = |replay: &Replay| replay.text.len() + replay.values.iter().flatten().map(String::len).sum::<usize>();
        match replay {
            Some(replay) if transaction.opening.len() < MAX_REPLAYS && size(&replay) <= MAX_REPLAY_BYTES => {
                transaction.opening.push(replay);
            }
            Some(_) => transaction.cannot_replay = true,
            None if is_in_lobby => transaction.cannot_replay |= effects.calls_set_config,
            None => transaction.has_used_tenant = true,
        }
    }

    /// Gives the server connection back in the middle of a transaction that can start again on another.
    pub(super) async fn disengage(&mut self) -> Result {
        let has_failed = self.transaction.has_failed;
        self.transaction.has_failed |= self.transaction.has_begun;
        self.roll_back().await?;
        self.settle().await?;
        self.transaction.has_failed = has_failed;
        self.transaction.portals.retain(|portal| matches!(portal.home, PortalHome::Gateway(_)));
        self.transaction.has_run = false;
        self.status = if self.transaction.has_begun { Status::InBlock } else { Status::Idle };
        Ok(())
    }

    pub(super) async fn roll_back(&mut self) -> Result {
        self.sync_server().await?;
        if self.status != Status::Idle && self.transaction.handover != Handover::Failed {
            self.run_own(b"ROLLBACK", &[], Origin::Gateway);
            self.sync_server().await?;
            self.server().is_spoilt |= self.status != Status::Idle;
        }
        Ok(())
    }

    /// Tells the client that the server is ready for more, and ends the transaction if it is over.
    pub(super) async fn ready(&mut self) -> Result {
        self.is_skipping = false;
        if self.transaction.is_engaged && self.transaction.handover == Handover::Failed {
            self.settle().await?;
        }
        if let Some(link) = self.link.as_ref().filter(|link| self.transaction.is_engaged && link.reported != self.told)
        {
            self.tell(link.reported.clone());
        }
        self.buffers.output.message(b'Z', &[&[self.status as u8]]);
        if self.status == Status::Idle { self.finish().await } else { Ok(()) }
    }

    pub(super) async fn finish(&mut self) -> Result {
        if self.transaction.is_engaged {
            self.settle().await?;
        }
        let transaction = std::mem::take(&mut self.transaction);
        if let Some(choice) = transaction.lasting_choice.filter(|_| !transaction.has_failed) {
            self.choice = choice;
        }
        if transaction.has_run {
            // It would hold its part of the memory for requests while the client is idle.
            self.statements.unnamed.take_if(|statement| statement.body.len() > crate::buffers::LARGE_BYTES);
        }
        Ok(())
    }

    /// Learns what the transaction has left on the server, and gives the connection back unless that pins it.
    async fn settle(&mut self) -> Result {
        let (handover, has_failed) = (self.transaction.handover, self.transaction.has_failed);
        let runs_code = self.transaction.effects.runs_code;
        let server = self.server();
        server.has_run_code |= runs_code;
        if handover == Handover::Joined && has_failed {
            server.user = User::Unknown;
        }
        if handover == Handover::Failed {
            server.is_spoilt = true;
            if server.pin.is_some() {
                return Err(SqlError::new("08006", "the session's state on the server is lost").fatal());
            }
        } else if self.needs_probe() {
            Box::pin(self.probe()).await?;
        }
        self.transaction.is_engaged = false;
        if self.is_pinned() {
            self.client.hold(self.link.as_ref().map(holding));
            // A move may have begun meanwhile.
            self.client.signal(Signal::Recheck);
        } else {
            self.release();
        }
        Ok(())
    }

    fn release(&mut self) {
        self.client.hold(None);
        self.link.take().into_iter().for_each(Link::release);
    }

    /// Rolls back, drops all session state from the server connection, and gives it back.
    pub(super) async fn let_go(&mut self) -> Result {
        self.rows = Some(Some(Vec::new()));
        self.roll_back().await?;
        let has_state = self.is_pinned() || self.transaction.effects.runs_code;
        if has_state {
            self.run_own(b"DISCARD ALL", &[], Origin::Gateway);
            self.sync_server().await?;
            self.server().prepared.clear();
        }
        let has_failed = self.rows.take().flatten().is_none() || self.transaction.handover == Handover::Failed;
        let server = self.server();
        server.is_spoilt |= has_failed;
        (server.user, server.is_plain) = (User::Unknown, has_state);
        self.release();
        Ok(())
    }
}

fn holding(link: &Link) -> Holding {
    Holding { tenant: link.tenant.id(), pid: link.wire.backend.pid, pin: link.pin }
}

async fn renew(shared: &Shared, access: &Access, choice: &Choice) -> Result<Choice> {
    access.check(&shared.pipeline).await?;
    access.renew(&shared.pipeline, choice).await
}

/// Waits for a move and for the budget. While a tenant is copied offline, only a lone read goes through.
async fn check_out(
    shared: &Shared,
    access: &Access,
    client: &Client,
    choice: Option<Arc<Choice>>,
    intent: Intent,
) -> Result<Link> {
    let pipeline = &shared.pipeline;
    let Some(mut choice) = choice else {
        let lobby = Box::pin(async { pipeline.checkout(&pipeline.lobby().await?, access.role(), intent).await });
        let (checkout, lobby) = lobby.await?;
        return Ok(Link::new(checkout, lobby));
    };
    loop {
        if choice.tenant.0.read_only && intent == Intent::MayWrite {
            Box::pin(pipeline.await_writable(&choice.tenant)).await?;
        } else {
            let (checkout, used) = pipeline.checkout::<Server>(&choice.tenant, access.role(), intent).await?;
            let link = Link::new(checkout, used);
            // A move that asks from here on waits for this connection. One that has asked already is seen below.
            client.hold(Some(holding(&link)));
            if choice.checked.is_unchanged(pipeline) {
                return Ok(link);
            }
            let now = Box::pin(renew(shared, access, &choice)).await?.tenant.0;
            if !now.held
                && now.login.user == link.tenant.0.login.user
                && now.read_only == link.tenant.0.read_only
                && (intent == Intent::Read || !now.read_only)
            {
                return Ok(link);
            }
            client.hold(None);
        }
        choice = Box::pin(renew(shared, access, &choice)).await?.into();
    }
}
