//! Moves bytes between the client, the buffers and the server while a session waits for anything.
//!
//! A socket is read only while the other side's buffer has room, so a slow peer slows the fast one down.

use std::{
    future::poll_fn,
    task::{Context, Poll},
    time::Duration,
};

use bytes::{Buf, BytesMut};
use tenantry_router_core::{Hold, Need, Party};
use tokio::time::sleep;

use super::state::{Activity, Origin, Patience, Request, Session};
use crate::{
    buffers::LARGE_BYTES,
    error::{Result, SqlError, Stop},
    message::HEADER_BYTES,
    registry::Signal,
};

/// The longest `Query` or `Parse`. These alone are held whole.
const MAX_SQL_BYTES: usize = 32 << 20;
/// How much of a long message is gathered before it is passed on.
const PIECE_BYTES: usize = 8 << 10;

impl Session {
    /// Waits until `done` gives a value. `wanted` is how much input it needs, if it is waiting for the client.
    pub(super) async fn wait<T>(
        &mut self,
        wanted: usize,
        mut done: impl FnMut(&mut Self, &mut Context) -> Option<T>,
    ) -> Result<T> {
        self.timer = None;
        loop {
            match poll_fn(|task| self.poll(task, wanted, &mut done)).await? {
                Ok(value) => return Ok(value),
                Err(signal) => Box::pin(self.act_on(signal)).await?,
            }
        }
    }

    fn poll<T>(
        &mut self,
        task: &mut Context,
        wanted: usize,
        done: &mut impl FnMut(&mut Self, &mut Context) -> Option<T>,
    ) -> Poll<Result<Result<T, Signal>>> {
        loop {
            self.take_replies()?;
            if let Some(value) = done(self, task) {
                return Poll::Ready(Ok(Ok(value)));
            }
            if !self.move_bytes(task, wanted)? {
                break;
            }
        }
        if self.link.as_ref().is_some_and(|link| link.buffers.has_ended) {
            self.server().is_spoilt = true;
            return Poll::Ready(
                Err(SqlError::new("08006", "the connection to the tenant's database was lost").fatal()),
            );
        }
        if self.activity == Activity::Leaving {
            return Poll::Pending;
        }
        // A queued checkout may be loading what a recheck would wait for, and is not polled during one.
        let signals: &[_] =
            if self.activity == Activity::Queued { &[Signal::Cancel] } else { &[Signal::Cancel, Signal::Recheck] };
        if let Some(signal) = self.client.take_signal(task.waker(), signals) {
            return Poll::Ready(Ok(Err(signal)));
        }
        if self.buffers.has_ended && self.buffers.input.len() < wanted.max(1) {
            return Poll::Ready(Err(Stop::Closed));
        }
        if self.activity == Activity::Listening && !self.transaction.is_engaged {
            self.buffers.shrink();
        }
        self.poll_timer(task, wanted).map(Err)
    }

    /// Returns whether any have moved.
    fn move_bytes(&mut self, task: &mut Context, wanted: usize) -> Result<bool> {
        let mut has_moved = false;
        if let Some(link) = &mut self.link {
            let server = &mut **link;
            // After a failed write, reading goes on to the server's last error and the end.
            has_moved |= server.buffers.write(server.wire.stream(), task).unwrap_or(false);
            has_moved |= !self.buffers.is_full() && server.buffers.read(server.wire.stream(), task);
        }
        if self.activity == Activity::Leaving {
            self.buffers.take_unwritten();
            return Ok(has_moved);
        }
        has_moved |= self.buffers.write(&mut *self.socket, task)?;
        if has_moved {
            self.timer.take_if(|(patience, _)| *patience != Patience::FinishMessage);
        }
        // With nothing wanted, this only notices a client that has gone.
        Ok((self.buffers.input.len() < wanted.max(1) && self.buffers.read(&mut *self.socket, task)) || has_moved)
    }

    /// Ends a connection whose client keeps others waiting by doing nothing.
    fn poll_timer(&mut self, task: &mut Context, wanted: usize) -> Poll<Stop> {
        let stall = self.shared.options.stall_timeout;
        let input = &self.buffers.input;
        let open_batch = self.link.as_ref().filter(|link| !link.is_synced || self.is_copying_in);
        let (patience, time) = match open_batch.map(|link| link.tenant.0.limits.idle_transaction_timeout_ms) {
            // A person may be reading in a pager.
            _ if !self.buffers.is_flushed() => (Patience::Read, stall * 10),
            _ if input.len() >= wanted => return Poll::Pending,
            _ if self.unread > 0 || !input.is_empty() => (Patience::FinishMessage, stall * (1 + (wanted >> 20) as u32)),
            // PostgreSQL's own timeout starts only after a `Sync`.
            Some(limit @ 1..) if wanted == HEADER_BYTES => (Patience::Sync, Duration::from_millis(limit.into())),
            _ => return Poll::Pending,
        };
        self.timer.take_if(|(running, _)| *running != patience);
        let (_, timer) = self.timer.get_or_insert_with(|| (patience, Box::pin(sleep(time))));
        timer.as_mut().poll(task).map(|()| match patience {
            Patience::Read => Stop::Closed,
            Patience::FinishMessage => SqlError::new("08P01", "the rest of a message has not arrived in time").fatal(),
            Patience::Sync => {
                SqlError::new("25P03", "terminating connection due to idle-in-transaction timeout").fatal()
            }
        })
    }

    /// Whether so much input has arrived, and there is room for what it may lead to.
    pub(super) fn can_take(&self, bytes: usize) -> bool {
        self.buffers.input.len() >= bytes
            && !self.buffers.is_full()
            && !self.link.as_ref().is_some_and(|link| link.buffers.is_full())
    }

    /// Takes up to `most` bytes of the current message. An error that the server reports meanwhile voids it.
    pub(super) async fn take(&mut self, most: usize) -> Result<BytesMut> {
        let bytes = self.unread.min(most);
        if self.buffers.input.len() < bytes {
            self.wait(bytes, |session, _| (session.buffers.input.len() >= bytes).then_some(())).await?;
        }
        self.unread -= bytes;
        let taken = self.buffers.input.split_to(bytes);
        if self.is_skipping { Err(Stop::Reported) } else { Ok(taken) }
    }

    /// Takes all of a message with SQL in it. A long one counts against the memory for requests.
    pub(super) async fn take_sql(&mut self) -> Result<(BytesMut, Option<Hold>)> {
        if self.unread > MAX_SQL_BYTES {
            let error = SqlError::new("54000", "a statement can have 32 MB of text");
            return Err(error.hint("Send the values as parameters, or with COPY.").fatal());
        }
        let mut hold = None;
        if self.unread > LARGE_BYTES {
            let party = self.chosen().map_or(Party::SignIn, |choice| Party::Tenant(choice.tenant.id()));
            // It is in the client's buffer and in the server's.
            Box::pin(hold.insert(self.shared.options.memory.hold(party)).resize(self.unread * 2, Need::Start)).await?;
        }
        Ok((self.take(MAX_SQL_BYTES).await?, hold))
    }

    /// Passes what is left of the current message on to the server, or drops it.
    pub(super) async fn pass_rest(&mut self, to_server: bool) -> Result {
        while self.unread > 0 {
            let piece = self.unread.min(PIECE_BYTES);
            self.wait(piece, |session, _| session.can_take(piece).then_some(())).await?;
            let input = &mut self.buffers.input;
            let bytes = self.unread.min(input.len());
            if let Some(link) = self.link.as_mut().filter(|_| to_server) {
                link.buffers.output.0.extend_from_slice(&input[..bytes]);
            }
            input.advance(bytes);
            self.unread -= bytes;
        }
        Ok(())
    }

    /// Waits until the server has answered all that it was sent.
    pub(super) async fn drain(&mut self) -> Result {
        while !self.awaited.is_empty() {
            if !self.server().is_synced {
                self.server().buffers.output.message(b'H', &[]);
            }
            self.wait(0, |session, _| (session.awaited.is_empty() || session.is_copying_in).then_some(())).await?;
            if self.is_copying_in {
                Box::pin(self.copy_in()).await?;
            }
        }
        Ok(())
    }

    /// As [`Self::drain`], before something that must not happen after an error.
    pub(super) async fn catch_up(&mut self) -> Result {
        if !self.awaited.is_empty() {
            Box::pin(self.drain()).await?;
        }
        if self.is_skipping { Err(Stop::Reported) } else { Ok(()) }
    }

    /// Ends the server's batch, if one is open, and waits for it. The status is the server's afterwards.
    pub(super) async fn sync_server(&mut self) -> Result {
        if !self.server().is_synced {
            // It may commit, and deferred triggers are the client's to hear and to cancel.
            let origin = if self.rows.is_some() { Origin::Gateway } else { Origin::Client };
            self.send(b'S', &[], 0, Request::Ready { is_sync: true }, origin);
        }
        self.drain().await
    }
}
