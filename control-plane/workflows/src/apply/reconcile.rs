//! Writes the differences between a checked file and the catalog, and lists them.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};
use sqlx::{PgConnection, types::Json};
use tenantry_api_types::{
    access::RoleChange,
    apply::{PlannedAction, PlannedChange},
    backups::{Policy, PolicyChange},
};
use tenantry_catalog::{Code, Error, Result};
use tenantry_fleet::tenants::{self, features::TenantType};
use tenantry_identity::roles::Role;
use tenantry_settings::toml_file::Problem;
use tenantry_tenant_schema::TenantId;

use super::file::{Item, Wanted, WantedRole, at};
use crate::backups;

pub(super) struct Reconciler<'a> {
    tx: &'a mut PgConnection,
    prune: bool,
    changes: Vec<PlannedChange>,
    problems: Vec<Problem>,
}

impl<'a> Reconciler<'a> {
    /// With any problem, the transaction must not be committed.
    pub(super) async fn run(
        tx: &'a mut PgConnection,
        wanted: Wanted,
        prune: bool,
    ) -> Result<(Vec<PlannedChange>, Vec<Problem>)> {
        // Other writers wait, and readers do not.
        sqlx::query("LOCK roles, tenant_types IN SHARE ROW EXCLUSIVE MODE").execute(&mut *tx).await?;
        let mut this = Self { tx, prune, changes: Vec::new(), problems: Vec::new() };
        if let Some(roles) = wanted.roles {
            this.roles(roles).await?;
        }
        if let Some(types) = wanted.types {
            this.types(types).await?;
        }
        if let Some(change) = wanted.fleet_backups {
            this.fleet_backups(change).await?;
        }
        if let Some(tenants) = wanted.tenant_backups {
            this.tenant_backups(tenants).await?;
        }
        Ok((this.changes, this.problems))
    }

    /// Lists a difference, and says whether there is one.
    fn differs(&mut self, kind: &str, name: &str, before: Option<Value>, after: Option<Value>) -> bool {
        let action = match (&before, &after) {
            _ if before == after => return false,
            (None, _) => PlannedAction::Add,
            (_, None) => PlannedAction::Remove,
            _ => PlannedAction::Change,
        };
        self.changes.push(PlannedChange { action, kind: kind.into(), name: name.into(), before, after });
        true
    }

    fn note_if_in_use<T>(&mut self, removal: Result<T>) -> Result<()> {
        match removal {
            Err(error) if error.is(Code::InUse) => self.problems.push(at(None, &error)),
            removal => drop(removal?),
        }
        Ok(())
    }

    async fn roles(&mut self, wanted: Vec<Item<WantedRole>>) -> Result<()> {
        let view = |code: &Option<String>, patterns: &[String]| json!({ "code": code, "patterns": patterns });
        let stored = Role::list(&mut *self.tx).await?.into_iter();
        let mut others: BTreeMap<_, _> = stored.map(|role| (role.name.to_lowercase(), role)).collect();
        let mut writes = Vec::new();
        let mut codes = Vec::new();
        for Item { name, line, value: WantedRole { patterns, code } } in wanted {
            let old = others.remove(&name.to_lowercase());
            let kept = old.as_ref().filter(|_| !self.prune).and_then(|old| old.code.clone());
            let code = code.or(kept).filter(|code| !code.is_empty());
            codes.push((code.clone(), name.clone(), Some(line)));
            if self.differs("role", &name, old.map(|old| view(&old.code, &old.patterns)), Some(view(&code, &patterns)))
            {
                writes.push((name, RoleChange { patterns, code }));
            }
        }
        for role in others.into_values() {
            if self.prune && !role.built_in {
                self.differs("role", &role.name, Some(view(&role.code, &role.patterns)), None);
                let removal = Role::remove(self.tx, &role.name).await;
                self.note_if_in_use(removal)?;
            } else {
                codes.push((role.code, role.name, None));
            }
        }
        let mut holders = HashMap::new();
        for (code, name, line) in codes {
            let Some(code) = code else { continue };
            if let Some((other, other_line)) = holders.insert(code.to_lowercase(), (name.clone(), line)) {
                let message = format!("the roles {other} and {name} would both have the code {code}");
                self.problems.push(Problem::new(line.or(other_line), message).help("give one of them another"));
            }
        }
        if !self.problems.is_empty() || writes.is_empty() {
            return Ok(());
        }
        // Codes come last, since one may pass from one role to another.
        for (name, change) in &writes {
            Role::set(
                &mut *self.tx,
                name,
                &RoleChange { patterns: change.patterns.clone(), code: Some(String::new()) },
            )
            .await?;
        }
        for (name, change) in writes.iter().filter(|(_, change)| change.code.is_some()) {
            Role::set(&mut *self.tx, name, change).await?;
        }
        Ok(())
    }

    async fn types(&mut self, wanted: Vec<Item<Vec<String>>>) -> Result<()> {
        let view = |features: &Vec<String>| json!({ "features": features });
        let stored = TenantType::list(&mut *self.tx).await?.into_iter();
        let mut others: BTreeMap<_, _> = stored.map(|stored| (stored.name, stored.features)).collect();
        for Item { name, value: features, .. } in wanted {
            if self.differs("type", &name, others.remove(&name).as_ref().map(view), Some(view(&features))) {
                TenantType::set(&mut *self.tx, &name, &features).await?;
            }
        }
        for (name, features) in others {
            if self.prune && self.differs("type", &name, Some(view(&features)), None) {
                let removal = TenantType::remove(self.tx, &name).await;
                self.note_if_in_use(removal)?;
            }
        }
        Ok(())
    }

    async fn fleet_backups(&mut self, change: PolicyChange) -> Result<()> {
        let old = backups::policy_of(&mut *self.tx, None).await?;
        let new = backups::changed_policy(change, if self.prune { Policy::default() } else { old.clone() })?;
        if self.differs("backups", "fleet", Some(json!(old)), Some(json!(new))) {
            tenants::set_backup_policy(self.tx, None, Some(new)).await?;
        }
        Ok(())
    }

    async fn tenant_backups(&mut self, wanted: Vec<Item<PolicyChange>>) -> Result<()> {
        let fleet = backups::policy_of(&mut *self.tx, None).await?;
        let slugs: Vec<_> = wanted.iter().map(|item| item.name.clone()).collect();
        let sql = "SELECT slug, id, backup_policy FROM tenants WHERE slug = ANY($1) OR backup_policy IS NOT NULL";
        let stored: Vec<(String, TenantId, Option<Json<Policy>>)> =
            sqlx::query_as(sql).bind(slugs).fetch_all(&mut *self.tx).await?;
        let mut others: BTreeMap<_, _> =
            stored.into_iter().map(|(slug, id, own)| (slug, (id, own.map(|own| own.0)))).collect();
        for Item { name, line, value: change } in wanted {
            let Some((id, own)) = others.remove(&name) else {
                self.problems.push(at(line, &Error::not_found("tenant", &name)));
                continue;
            };
            let new =
                backups::changed_policy(change, own.clone().filter(|_| !self.prune).unwrap_or_else(|| fleet.clone()))?;
            if self.differs("tenant-backups", &name, own.map(|own| json!(own)), Some(json!(new))) {
                tenants::set_backup_policy(self.tx, Some(id), Some(new)).await?;
            }
        }
        for (slug, (id, own)) in others {
            if self.prune && self.differs("tenant-backups", &slug, own.map(|own| json!(own)), None) {
                tenants::set_backup_policy(self.tx, Some(id), None).await?;
            }
        }
        Ok(())
    }
}
