//! Matches the server's messages with what was sent, and passes on those that the client is owed.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Buf;

use super::state::{Awaited, Handover, Origin, Request, Retry, Session, Status};
use crate::{
    error::{CHOOSE_HINT, Result, STALE_PLAN_ROUTINE, SqlError, Stop},
    message::{HEADER_BYTES, Reader, fields, header},
    statement::{Shape, tick},
};

/// Anything but a row is held whole, up to this size. Only an error or a notice can be longer, and is cut.
const MAX_HELD_BYTES: usize = 1 << 20;

fn confused() -> Stop {
    SqlError::new("08P01", "the tenant's database has sent an unexpected message").fatal()
}

impl Session {
    /// Handles all that has arrived from the server.
    pub(super) fn take_replies(&mut self) -> Result {
        while let Some(link) = self.link.as_mut().filter(|link| !link.buffers.input.is_empty()) {
            let input = &mut link.buffers.input;
            if let (left @ 1.., is_passed) = self.passing {
                let bytes = left.min(input.len());
                if is_passed {
                    self.buffers.output.0.extend_from_slice(&input[..bytes]);
                }
                input.advance(bytes);
                self.passing.0 -= bytes;
                continue;
            }
            let Some((tag, length)) = header(input) else { break };
            let length = length.ok_or_else(confused)?;
            if matches!(tag, b'D' | b'd' | b'V') && self.awaited.front().is_some_and(|it| it.origin == Origin::Client) {
                self.passing = (HEADER_BYTES + length, true);
                continue;
            }
            let held = length.min(MAX_HELD_BYTES);
            if input.len() < HEADER_BYTES + held {
                break;
            }
            // Out of the link for a moment, so that the message needs no copy.
            let mut input = std::mem::take(input);
            self.passing = (length - held, false);
            let handled = self.take_reply(tag, &input[HEADER_BYTES..][..held], held < length);
            input.advance(HEADER_BYTES + held);
            self.server().buffers.input = input;
            handled.inspect_err(|_| self.server().is_spoilt = true)?;
        }
        Ok(())
    }

    fn take_reply(&mut self, tag: u8, body: &[u8], is_cut: bool) -> Result {
        let origin = self.awaited.front().map_or(Origin::Client, |awaited| awaited.origin);
        if is_cut && matches!(tag, b'E' | b'N') {
            let whole_signs = body.iter().rposition(|byte| (1..0x80).contains(byte)).map_or(0, |last| last + 1);
            return self.take_reply(tag, &[&body[..whole_signs], b"\0\0"].concat(), false);
        }
        match tag {
            b'E' => return self.take_error(body, origin),
            b'S' => return self.take_parameter(body).ok_or_else(confused),
            b'Z' => return self.take_ready(body),
            b'A' => {
                self.buffers.output.message(tag, &[body]);
                return Ok(());
            }
            b'D' => {
                let mut row = Reader(body);
                let value = row.u16().and_then(|_| row.value()).flatten().unwrap_or_default();
                self.rows.iter_mut().flatten().for_each(|rows| rows.push(value.into()));
            }
            b'G' => self.is_copying_in = true,
            b't' | b'T' | b'n' => self.take_description(tag, body, origin),
            b'C' if origin == Origin::Client => self.take_tag(body),
            _ => {}
        }
        if origin == Origin::Client {
            self.buffers.output.message(tag, &[body]);
            if matches!(self.transaction.retry, Retry::Possible(_)) {
                self.transaction.retry = Retry::No;
            }
        }
        let ends_request = matches!(tag, b'1' | b'2' | b'3' | b'T' | b'n' | b'C' | b'I' | b's');
        if ends_request && !matches!(self.awaited.front().ok_or_else(confused)?.request, Request::Ready { .. }) {
            let answered = self.awaited.pop_front().map(|awaited| awaited.request);
            if let Some(Request::Parse(key, _)) = answered {
                self.shape_on_server(key).into_iter().for_each(|shape| *shape = Shape::default());
            }
        }
        Ok(())
    }

    /// What counts only once the server has done it.
    fn take_tag(&mut self, tag: &[u8]) {
        match tag {
            b"COMMIT\0" => self.transaction.has_failed = false,
            b"ROLLBACK\0" => self.transaction.has_failed = true,
            b"BEGIN\0" | b"START TRANSACTION\0" => self.transaction.is_implicit = false,
            b"DEALLOCATE ALL\0" | b"DISCARD ALL\0" => {
                self.server().distrust_prepared();
                self.statements = Default::default();
            }
            _ => {}
        }
    }

    /// `None` is the unnamed statement's key.
    pub(super) fn shape_on_server(&mut self, key: Option<u128>) -> Option<&mut Shape> {
        let server = self.server();
        match key {
            Some(key) => server.prepared.get_mut(&key).map(|prepared| &mut prepared.shape),
            None => Some(&mut server.unnamed_shape),
        }
    }

    fn take_description(&mut self, tag: u8, body: &[u8], origin: Origin) {
        let Some(Request::Describe(Some((statement, key)))) = self.awaited.front().map(|it| &it.request) else {
            return;
        };
        if origin == Origin::Client {
            statement.shape.lock().learn(tag, body);
        }
        self.shape_on_server(*key).into_iter().for_each(|shape| shape.learn(tag, body));
    }

    /// The client is told before its next `ReadyForQuery`, and only of what differs from what it believes.
    fn take_parameter(&mut self, body: &[u8]) -> Option<()> {
        let mut reader = Reader(body);
        let (name, value) = (str::from_utf8(reader.text()?).ok()?, reader.text()?);
        self.server().reported.set(name, value);
        Some(())
    }

    fn take_ready(&mut self, body: &[u8]) -> Result {
        self.awaited.pop_front().filter(|it| matches!(it.request, Request::Ready { .. })).ok_or_else(confused)?;
        if self.transaction.handover != Handover::Failed {
            self.status = match body {
                b"I" => Status::Idle,
                b"T" => Status::InBlock,
                _ => Status::Failed,
            };
        }
        Ok(())
    }

    fn take_error(&mut self, body: &[u8], origin: Origin) -> Result {
        let field = |wanted| fields(body).find_map(|(kind, text)| (kind == wanted).then_some(text)).unwrap_or_default();
        if matches!(field(b'V'), b"FATAL" | b"PANIC") {
            self.buffers.output.message(b'E', &[body]);
            return Err(Stop::Closed);
        }
        let is_stale_plan = field(b'R') == STALE_PLAN_ROUTINE.as_bytes();
        // Code on the server has deallocated statements.
        let is_missing = field(b'C') == b"26000";
        if is_missing {
            self.server().distrust_prepared();
        }
        if origin == Origin::Handover {
            self.transaction.handover = Handover::Failed;
        }
        let failed = self.awaited.front().map(|awaited| &awaited.request);
        if let Some(Request::Bind(Some(statement)) | Request::Describe(Some((statement, _)))) = failed
            && is_stale_plan
        {
            statement.parsed_at.store(tick(), Relaxed);
        }
        let can_retry = (is_stale_plan || is_missing) && matches!(failed, Some(Request::Bind(Some(_))));
        let is_in_lobby = self.link.as_ref().is_some_and(|link| link.tenant.0.is_lobby());
        let output = &mut self.buffers.output;
        match (&mut self.rows, &mut self.transaction.retry, failed) {
            (Some(rows), ..) => *rows = None,
            (_, Retry::Possible(batch), _) if can_retry => self.transaction.retry = Retry::Due(std::mem::take(batch)),
            (.., Some(Request::Refusal(error))) => error.write("ERROR", output),
            _ if is_in_lobby && field(b'C').starts_with(b"42") && field(b'C') != b"42601" => {
                let hint = format!("No tenant is chosen. {CHOOSE_HINT}");
                output.report(b'E', fields(body).filter(|(kind, _)| *kind != b'H').chain([(b'H', hint.as_bytes())]));
            }
            _ => output.message(b'E', &[body]),
        }
        self.note_error();
        self.undo_skipped();
        Ok(())
    }

    /// After an error in the extended protocol, the server skips all up to the next `Sync`.
    fn undo_skipped(&mut self) {
        let skipped = self.awaited.iter().take_while(|it| !matches!(it.request, Request::Ready { .. })).count();
        let Some(link) = &mut self.link else { return };
        for Awaited { request, .. } in self.awaited.drain(..skipped).rev() {
            match request {
                Request::Parse(key, name) => {
                    match key {
                        Some(key) => drop(link.prepared.entry(key).and_modify(|prepared| prepared.prepared_at = 0)),
                        None => link.unnamed = 0,
                    }
                    name.and_then(|name| self.statements.remove(&name));
                }
                Request::CloseEvicted(evicted) => drop(link.prepared.insert(evicted.0, evicted.1)),
                Request::CloseClients(name, statement) => drop(self.statements.insert(&name, statement)),
                _ => {}
            }
        }
        // A query behind the gateway's own messages is skipped too, and brings no `Sync`.
        if skipped > 0
            && matches!(self.awaited.front(), Some(Awaited { request: Request::Ready { is_sync: false }, .. }))
        {
            self.awaited.clear();
            link.is_synced = false;
        }
    }
}
