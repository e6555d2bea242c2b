//! After a transaction that may have changed the session, asks the server what it has become: which settings to carry
//! for the client, and whether anything pins the connection.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    handover::{BEGIN, RESETS},
    state::{Origin, Session, Status},
};
use crate::{
    access::caller_of,
    error::Result,
    registry::Pin,
    settings::{READ_ONLY, Reported, Settings, path_from},
    sql::{self, Change, Effects, MAX_SETTINGS},
};

/// How long what is known of a tenant's functions is trusted. A call of a new name or a migration ends that at once.
const SURVEY_LIFETIME: Duration = Duration::from_secs(2);
const MAX_VALUE_BYTES: usize = 64 << 10;

/// The bodies of the tenant's functions that match `$1`. Ids below 16384 are PostgreSQL's own.
const FUNCTIONS: &str = "SELECT pg_catalog.convert_to(pg_catalog.left(body, 32000), 'UTF8') \
    FROM pg_catalog.pg_proc, coalesce(nullif(prosrc, ''), pg_catalog.pg_get_function_sqlbody(oid)) body \
    WHERE oid >= 16384 AND pg_catalog.has_schema_privilege(pronamespace, 'USAGE') AND body ~* $1 LIMIT 200";
const TOUCHES_SESSION: &str = r"set_config|advisory_lock|\m(pg_)?temp|\m(listen|hold|prepare)\M|(^|[;'$/]|begin|then|else|loop|--[^\n]*\n)\s*(re)?set\s";

const VALUE: &str = "SELECT pg_catalog.convert_to(pg_catalog.current_setting($1, true), 'UTF8')";

const STATE: &str = "SELECT CASE \
    WHEN EXISTS (SELECT FROM pg_catalog.pg_listening_channels()) THEN 'listen' \
    WHEN EXISTS (SELECT FROM pg_catalog.pg_cursors WHERE is_holdable) THEN 'cursor' \
    WHEN EXISTS (SELECT FROM pg_catalog.pg_prepared_statements WHERE from_sql) THEN 'prepare' \
    WHEN EXISTS (SELECT FROM pg_catalog.pg_depend WHERE refclassid = 'pg_catalog.pg_namespace'::regclass \
                 AND refobjid = pg_catalog.pg_my_temp_schema()) THEN 'temporary_table' \
    WHEN EXISTS (SELECT FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid()) \
    THEN 'advisory_lock' END";

/// Those that a server reports, and a client can set.
const SETTABLE: [&str; 6] =
    ["application_name", "client_encoding", "datestyle", "intervalstyle", "standard_conforming_strings", "timezone"];

fn touches_session(effects: &Effects) -> bool {
    effects.takes_state || effects.sets_unknown || effects.resets_all || !effects.settings.is_empty()
}

impl Session {
    /// Tells the client of each reported setting that differs from what it believes.
    pub(super) fn tell(&mut self, mut reported: Reported) {
        // A driver would take the lobby for a standby.
        if let Some(believed) = self.told.get(READ_ONLY).filter(|_| self.holds(None)) {
            reported.set(READ_ONLY, believed);
        }
        for (name, value) in reported.iter().filter(|(name, value)| self.told.get(name) != Some(value)) {
            self.buffers.output.parameter_status(name, value);
            let name = name.to_ascii_lowercase();
            if self.transaction.effects.runs_code && SETTABLE.contains(&&*name) {
                self.transaction.effects.remember(&name, Change::Possible);
            }
        }
        self.told = reported;
    }

    /// What the tenant's functions may do, unless that must be read again.
    fn survey(&self) -> Option<&Effects> {
        let (found, read_at) = self.link.as_ref()?.survey.as_ref()?;
        (read_at.elapsed() < SURVEY_LIFETIME && self.transaction.effects.calls & !found.calls == 0).then_some(found)
    }

    pub(super) fn needs_probe(&self) -> bool {
        let effects = &self.transaction.effects;
        touches_session(effects)
            || (effects.runs_code && (self.is_pinned() || self.survey().is_none_or(touches_session)))
    }

    pub(super) async fn probe(&mut self) -> Result {
        let mut effects = self.transaction.effects.clone();
        if effects.runs_code {
            if self.survey().is_none() {
                self.run_own(FUNCTIONS.as_bytes(), &[Some(TOUCHES_SESSION)], Origin::Gateway);
                let seen = self.server().survey.as_ref().map_or(0, |(found, _)| found.calls);
                let mut found = Effects { calls: seen | effects.calls, ..Effects::default() };
                self.answers().await?.iter().flatten().for_each(|body| sql::read_function(body, &mut found));
                self.server().survey = Some((found, Instant::now()));
            }
            self.survey().into_iter().for_each(|found| effects.add(found));
            // Only the client's own text pins by a setting. A function's would pin every client that writes.
            effects.sets_unknown = self.transaction.effects.sets_unknown;
        }
        if effects.resets_all {
            let names = self.settings.values.keys().chain(self.startup_settings.values.keys());
            names.for_each(|name| effects.remember(name, Change::Reset));
        }
        let checks_state = effects.takes_state || self.is_pinned();
        if !checks_state && !touches_session(&effects) {
            return Ok(());
        }

        // Each value is read twice, the second time after a reset, which shows whether the client has one of its own.
        self.run_own(BEGIN.as_bytes(), &[], Origin::Gateway);
        for is_after_reset in [false, true] {
            for (name, _) in &effects.settings {
                self.run_own(VALUE.as_bytes(), &[Some(name)], Origin::Gateway);
            }
            for sql in RESETS.into_iter().filter(|_| !is_after_reset) {
                self.run_own(sql.as_bytes(), &[], Origin::Gateway);
            }
        }
        if checks_state {
            self.run_own(STATE.as_bytes(), &[], Origin::Gateway);
        }
        self.run_own(b"ROLLBACK", &[], Origin::Gateway);
        let answers = self.answers().await?;

        let state = answers.as_ref().filter(|_| checks_state).and_then(|answers| answers.last());
        let state = Pin::ALL.into_iter().find(|pin| state.is_some_and(|state| state == pin.as_str().as_bytes()));
        let is_carried = answers.is_some_and(|answers| self.carry(&effects, &answers));
        let server = self.server();
        let is_stuck = !is_carried || effects.sets_unknown || (server.pin == Some(Pin::Setting) && !effects.resets_all);
        server.pin = if is_stuck { Some(Pin::Setting) } else { state };
        server.has_run_code = true;
        if !effects.settings.is_empty() || effects.resets_all || is_stuck {
            (server.settings, server.is_plain) = (None, false);
        }
        Ok(())
    }

    /// The rows of the statements that have been sent, or `None` after an error. The client notices neither.
    async fn answers(&mut self) -> Result<Option<Vec<Vec<u8>>>> {
        let before = (self.is_skipping, self.transaction.has_failed, self.transaction.cannot_replay);
        self.rows = Some(Some(Vec::new()));
        self.roll_back().await?;
        self.status = Status::Idle;
        (self.is_skipping, self.transaction.has_failed, self.transaction.cannot_replay) = before;
        Ok(self.rows.take().flatten())
    }

    /// Updates the client's settings from the probe's `answers`. False if they are more than can be carried.
    fn carry(&mut self, effects: &Effects, answers: &[Vec<u8>]) -> bool {
        let mut values = self.settings.values.clone();
        let server = self.link.as_ref().expect("it has been probed");
        let caller = caller_of(server.choice.as_ref());
        let defaults = &answers[effects.settings.len().min(answers.len())..];
        for (((name, change), value), default) in effects.settings.iter().zip(answers).zip(defaults) {
            let text = String::from_utf8_lossy(value);
            let is_read_only = server.tenant.0.is_lobby() || caller.is_some_and(|caller| caller.is_read_only);
            let is_the_gateways = caller.is_some_and(|it| it.context.settings().any(|pair| pair == (name, &text)))
                || (is_read_only && name == READ_ONLY && text == "on");
            // A value that is this server's default may not be the next one's.
            let was_given = *change == Change::Set && !name.contains('.') && !self.transaction.has_failed;
            if value.len() > MAX_VALUE_BYTES {
                return false;
            } else if value == default && (*change == Change::Reset || !(was_given || values.contains_key(name))) {
                values.remove(name);
                values.extend(self.startup_settings.values.get(name).map(|value| (name.clone(), value.clone())));
            } else if name == "search_path" {
                values.insert(name.clone(), path_from(&server.tenant.0, &text));
            } else if !is_the_gateways {
                values.insert(name.clone(), text.into());
            }
        }
        if values.len() > MAX_SETTINGS {
            return false;
        }
        self.settings = Settings::new(values).into();
        true
    }
}
