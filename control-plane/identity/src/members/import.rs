//! Adds a list of users and memberships: all of it, or nothing.

use std::collections::{HashMap, HashSet};

use serde::Deserialize;
use sqlx::{Connection, PgConnection};
use tenantry_api_types::{
    ids::AccountId,
    limits::List,
    people::{Imported, MemberStatus, Person, Rank, UserChange},
};
use tenantry_catalog::{Error, Result, input};
use tenantry_fleet::tenants;

use super::{Authority, personal, read, set_member};
use crate::{
    accounts::users::{self, User},
    context::Identity,
};

const MAX_ROWS: usize = 20_000;

/// A [`PeopleList`](tenantry_api_types::people::PeopleList) whose rows are parsed one at a time, to bound memory.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Received {
    people: List<Person>,
    #[serde(default)]
    dry_run: bool,
}

pub async fn import_list(identity: &Identity, list: Received) -> Result<Imported> {
    input::at_most(list.people.count, MAX_ROWS, "rows in one import")?;
    let ids = ids_by_email(&list.people).await;
    let mut tx = identity.db().begin().await?;
    let mut report = Imported::default();
    let mut seen = HashSet::new();
    for index in 0.. {
        let Some(person) = &list.people.get(index).await else { break };
        let mut row = tx.begin().await?;
        match import(identity, &mut row, person, &ids, &mut seen).await {
            Ok((user, member)) => {
                row.commit().await?;
                report.users_added += usize::from(user);
                report.members_added += usize::from(member);
            }
            Err(error) if error.is_refusal() => {
                row.rollback().await?;
                report.problems.push((index, error.body.message));
            }
            Err(error) => return Err(error),
        }
    }
    if report.problems.is_empty() && !list.dry_run {
        tx.commit().await?;
    }
    Ok(report)
}

/// The first id that the list gives each person, which counts for all of their rows.
async fn ids_by_email(people: &List<Person>) -> HashMap<String, AccountId> {
    let mut ids = HashMap::new();
    for index in 0.. {
        let Some(person) = people.get(index).await else { break };
        if let (Some(id), Ok(email)) = (person.id, input::valid_email(&person.email)) {
            ids.entry(email).or_insert(id);
        }
    }
    ids
}

/// Whether the user is new, and whether the membership is.
async fn import(
    identity: &Identity,
    tx: &mut PgConnection,
    person: &Person,
    ids: &HashMap<String, AccountId>,
    seen: &mut HashSet<String>,
) -> Result<(bool, bool)> {
    let id = ids.get(&input::valid_email(&person.email)?).copied();
    if person.id.is_some() && person.id != id {
        return Err(Error::invalid("twice", format!("the list gives {} two ids", person.email)));
    }
    let (user, is_new) = User::ensure_with_id(tx, &person.email, id).await?;
    if person.name.is_some() || person.phone.is_some() {
        users::change_user(
            &UserChange { name: person.name.clone(), phone: person.phone.clone(), ..UserChange::default() },
            tx,
            user,
        )
        .await?;
    }
    let Some(name) = &person.tenant else {
        personal::ensure_tenant(&identity.fleet, tx, user).await?;
        return Ok((is_new, false));
    };
    let by_code = sqlx::query_scalar(
        "SELECT id::text FROM tenants WHERE lower(code) = lower($1) AND NOT EXISTS (SELECT FROM tenants WHERE slug = lower($1))",
    );
    let by_code: Option<String> = by_code.bind(name).fetch_optional(&mut *tx).await?;
    let tenant = tenants::lock(tx, by_code.as_ref().unwrap_or(name)).await?;
    if !seen.insert(format!("{} {user}", tenant.id)) {
        return Err(Error::invalid("twice", format!("{} is in the list twice for {}", person.email, tenant.slug)));
    }
    if person.membership.rank == Some(Rank::Owner) && !seen.insert(format!("{} owner", tenant.id)) {
        return Err(Error::invalid("twice", format!("the list gives {} two owners", tenant.slug)));
    }
    let existed = read::get(&mut *tx, tenant.id, user).await?.is_some();
    let mut change = person.membership.clone();
    // An import that is run again invites nobody twice.
    change.status = change.status.filter(|status| !existed || *status != MemberStatus::Invited);
    set_member(identity, tx, &tenant, user, &change, Authority::Operator).await?;
    Ok((is_new, !existed))
}
