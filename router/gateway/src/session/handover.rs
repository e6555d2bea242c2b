//! Makes a server connection the client's own: resets what another client has left, and puts this one's settings,
//! caller and prepared statements in place.
//!
//! All of it travels ahead of the client's messages with no `Sync` between. So it costs no round trip, and if any of
//! it fails, the server skips the client's messages too.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use tenantry_router_core::Context;

use super::state::{Awaited, Handover, Origin, PortalHome, Request, Session};
use crate::{
    access::caller_of,
    registry::Pin,
    server::User,
    settings::{APPLICATION_NAME, READ_ONLY, path_in},
    sql,
    statement::{Shape, Statement, hash_of, tick},
};

/// `RESET ALL` leaves the role as it is.
pub(super) const RESETS: [&str; 2] = ["RESET ALL", "RESET ROLE"];
/// With [`RESETS`], this is `DISCARD ALL` but for prepared statements and their plans.
const AFTER_CODE: [&str; 5] =
    ["CLOSE ALL", "UNLISTEN *", "DISCARD TEMP", "DISCARD SEQUENCES", "SELECT pg_catalog.pg_advisory_unlock_all()"];
/// The last client's default could make a transaction wait for a safe snapshot.
pub(super) const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

impl Session {
    /// With `can_join`, the client's transaction is one plain statement, which a reset can share a commit with.
    pub(super) fn hand_over(&mut self, can_join: bool) {
        let (settings, choice) = (self.settings.clone(), self.chosen().cloned());
        let user = User::Client(self.client.key);
        let server = self.server();
        let tenant = server.tenant.0.clone();
        if server.schema_key != tenant.schema_key {
            server.distrust_prepared();
            server.survey = None;
            server.schema_key.clone_from(&tenant.schema_key);
        }
        let before = std::mem::replace(&mut server.user, user);
        let settings_before = server.settings.replace(settings.clone());
        let choice_before = std::mem::replace(&mut server.choice, choice.clone());
        let (caller, caller_before) = (caller_of(choice.as_ref()), caller_of(choice_before.as_ref()));
        if before == user && caller == caller_before && settings_before.is_some_and(|old| old == settings) {
            return;
        }

        let path = settings.values.get("search_path").map(|path| path_in(&tenant, path));
        let mut values = Vec::new();
        // A reset would lose the setting that has pinned it.
        let keeps_settings = server.pin == Some(Pin::Setting);
        if let Some(old) = caller_before.filter(|_| keeps_settings) {
            values.extend(old.context.settings().map(|(name, _)| (name, None)));
            values.extend(old.is_read_only.then_some((READ_ONLY, None)));
        }
        for (name, value) in settings.values.iter().filter(|_| !keeps_settings) {
            if name != APPLICATION_NAME || *value != server.application_name {
                values.push((name, Some(path.as_ref().filter(|_| name == "search_path").unwrap_or(value).as_str())));
            }
        }
        let context = caller.into_iter().flat_map(|caller| caller.context.settings());
        // A reset leaves the context empty.
        let is_in_place =
            |name, value: &str| value.is_empty() && !keeps_settings && !settings.values.contains_key(name);
        values.extend(
            context.filter(|(name, value)| !is_in_place(*name, value)).map(|(name, value)| (name, Some(value))),
        );
        if tenant.is_lobby() || caller.is_some_and(|caller| caller.is_read_only) {
            values.push((READ_ONLY, Some("on")));
        }

        let was_plain = std::mem::replace(&mut server.is_plain, values.is_empty() && !keeps_settings);
        let is_after_code = before != user && std::mem::take(&mut server.has_run_code);
        if before == User::Nobody && values.is_empty() {
            return;
        }
        if can_join && was_plain && values.is_empty() && !is_after_code {
            self.transaction.handover = Handover::Joined;
            return RESETS.iter().for_each(|sql| self.run_own(sql.as_bytes(), &[], Origin::Handover));
        }
        self.run_own(BEGIN.as_bytes(), &[], Origin::Handover);
        let resets = RESETS.into_iter().filter(|_| !keeps_settings);
        for sql in resets.chain(AFTER_CODE.into_iter().filter(|_| is_after_code)) {
            self.run_own(sql.as_bytes(), &[], Origin::Handover);
        }
        self.set_all(&values, false, Origin::Handover);
        self.run_own(b"COMMIT", &[], Origin::Handover);
    }

    /// Puts the chosen caller in force in a transaction that is under way.
    pub(super) fn apply_caller(&mut self) {
        let choice = self.chosen().cloned();
        let caller = caller_of(choice.as_ref());
        let no_context = Context::default();
        let context = caller.map_or(&no_context, |caller| &caller.context);
        let mut values: Vec<_> = context.settings().map(|(name, value)| (name, Some(value))).collect();
        if caller.is_some_and(|caller| caller.is_read_only) {
            values.push(("transaction_read_only", Some("on")));
        }
        self.set_all(&values, true, Origin::Gateway);
    }

    /// On PostgreSQL a reset returns to the client's startup settings, which a shared connection does not have.
    pub(super) fn restore_startup_settings(&mut self) {
        let (startup, tenant) = (self.startup_settings.clone(), self.server().tenant.0.clone());
        let names = std::mem::take(&mut self.transaction.to_restore);
        let path = startup.values.get("search_path").map(|path| path_in(&tenant, path));
        let value =
            |name: &String| path.as_deref().filter(|_| name == "search_path").or(Some(startup.values.get(name)?));
        let values: Vec<_> = names.iter().map(|name| (name.as_str(), value(name))).collect();
        self.set_all(&values, false, Origin::Gateway);
    }

    /// `None` resets a setting.
    fn set_all(&mut self, values: &[(&str, Option<&str>)], is_local: bool, origin: Origin) {
        if !values.is_empty() {
            let call = |index| format!("pg_catalog.set_config(${}, ${}, {is_local})", 2 * index + 1, 2 * index + 2);
            let sql = format!("SELECT {}", (0..values.len()).map(call).collect::<Vec<_>>().join(", "));
            let values: Vec<_> = values.iter().flat_map(|(name, value)| [Some(*name), *value]).collect();
            self.run_own(sql.as_bytes(), &values, origin);
        }
    }

    /// Sends a statement of the gateway's own.
    pub(super) fn run_own(&mut self, sql: &[u8], values: &[Option<&str>], origin: Origin) {
        // It takes the place of the unnamed portal.
        self.transaction
            .portals
            .retain(|portal| !portal.name.is_empty() || matches!(portal.home, PortalHome::Gateway(_)));
        let key = hash_of(sql);
        let (name, is_there) = self.name_on_server(key, 1, origin);
        if !is_there {
            self.send(b'P', &[&name, b"\0", sql, b"\0\0\0"], 0, Request::Parse(Some(key), None), origin);
        }
        self.server().buffers.output.bind(&name, values);
        self.awaited.push_back(Awaited { request: Request::Bind(None), origin });
        self.send(b'E', &[&[0; 5]], 0, Request::Execute, origin);
    }

    /// The name for a key, and whether it was prepared at `since` or later. If not, a `Parse` must follow.
    fn name_on_server(&mut self, key: u128, since: u64, origin: Origin) -> (Arc<[u8]>, bool) {
        let server = self.server();
        let is_new = !server.prepared.contains_key(&key);
        if is_new && let Some(evicted) = server.add_prepared(key) {
            let name = evicted.1.name.clone();
            self.send(b'C', &[b"S", &name, b"\0"], 0, Request::CloseEvicted(evicted.into()), origin);
        }
        let prepared = self.server().prepared.get_mut(&key).expect("it has been added");
        let (name, is_there) = (prepared.name.clone(), prepared.prepared_at >= since);
        prepared.used_at = tick();
        if !is_there {
            (prepared.prepared_at, prepared.shape) = (prepared.used_at, Shape::default());
        }
        if !is_there && !is_new {
            self.send(b'C', &[b"S", &name, b"\0"], 0, Request::Close, origin);
        }
        (name, is_there)
    }

    /// A statement's key on the server. Clients share it only if their settings would parse it alike.
    pub(super) fn key_of(&self, statement: &Statement) -> Option<u128> {
        let is_private = self.transaction.effects.changes_parsing || self.is_pinned();
        let parsing = self.settings.parsing ^ if is_private { self.client.key } else { 0 };
        statement.hash.map(|hash| hash ^ u128::from(parsing))
    }

    /// Has the server prepare a client's statement, unless it has done so since the client did. With `given_name`,
    /// this is the client's own `Parse`. Returns its name on the server.
    pub(super) fn prepare(&mut self, statement: &Statement, given_name: Option<&[u8]>) -> Arc<[u8]> {
        let (key, parsed_at) = (self.key_of(statement), statement.parsed_at.load(Relaxed));
        let (name, is_there) = match key {
            Some(key) => {
                self.name_on_server(key, if given_name.is_some() { u64::MAX } else { parsed_at }, Origin::Gateway)
            }
            None => (Arc::default(), std::mem::replace(&mut self.server().unnamed, parsed_at) == parsed_at),
        };
        if !is_there {
            self.shape_on_server(key).into_iter().for_each(|shape| *shape = Shape::default());
            let blanked = self.without_public(statement.text(), statement.scanned.effects.names_public);
            let text = blanked.as_deref().unwrap_or(statement.text());
            let origin = if given_name.is_some() { Origin::Client } else { Origin::Gateway };
            let parts = [&name, &b"\0"[..], text, &statement.body[statement.text_bytes..]];
            self.send(b'P', &parts, 0, Request::Parse(key, given_name.map(Box::from)), origin);
        }
        name
    }

    /// Prisma qualifies every name with `"public".`, which is not a schema tenant's schema.
    pub(super) fn without_public(&self, text: &[u8], names_public: bool) -> Option<Vec<u8>> {
        let tenant = &self.link.as_ref().filter(|_| names_public)?.tenant.0;
        let has_public = tenant.borrowed_schemas.iter().chain([&tenant.schema]).any(|name| name.as_str() == "public");
        (!has_public).then(|| sql::blank_public(text, self.has_backslashes()))
    }
}
