//! Changes to memberships. Operators and a tenant's admins follow the same rules, with different authority.

use serde::Deserialize;
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::{
    ids::AccountId,
    people::{Member, MemberChange, MemberStatus, Rank, SiteAccess},
    tenants::{Tenant, TenantKind},
};
use tenantry_catalog::{
    Error, Result, Table, audit,
    input::{self, valid_patterns},
    table,
};
use tenantry_fleet::tenants;
use tenantry_tenant_schema::TenantId;
use utoipa::IntoParams;

use super::{invitation, personal, read};
use crate::{
    accounts::users::{self, User},
    context::Identity,
    roles::Role,
    sessions::{self, Session},
};

pub const SITE_ACCESS: Table =
    table!("site_access", "(tenant_id, user_id) IN (SELECT tenant_id, user_id FROM memberships)");

pub const MEMBERSHIPS: Table = table!("memberships", "user_id IN (SELECT id FROM users)");

#[derive(Clone, Copy)]
pub enum Authority {
    Operator,
    /// A member of the tenant itself.
    Member(Rank),
}

fn owner_stays(tenant: &Tenant) -> Error {
    Error::conflict("owner_stays", format!("the owner of {} leaves only by handing over", tenant.slug)).help(
        match tenant.kind {
            TenantKind::Organization => "make another member the owner first",
            TenantKind::Person => "a personal tenant goes with its member: delete the tenant",
        },
    )
}

impl Authority {
    fn may_touch(self, rank: Rank) -> Result<()> {
        match self {
            Self::Member(own) if rank > own => {
                Err(Error::forbidden("rank_too_high", "you cannot give or touch a rank above your own"))
            }
            _ => Ok(()),
        }
    }

    /// Features limit every permission anyway. This stops an admin granting one that takes effect if features are
    /// added.
    fn may_give(self, tenant: &Tenant, what: &str, patterns: &[String]) -> Result<()> {
        if matches!(self, Self::Operator) || tenant.has_any_of(patterns) {
            return Ok(());
        }
        Err(Error::forbidden("not_a_feature", format!("{what} lies outside this tenant's features")))
    }
}

/// Adds or changes a member of a tenant that the transaction has locked.
pub async fn set_member(
    identity: &Identity,
    tx: &mut PgConnection,
    tenant: &Tenant,
    user: AccountId,
    change: &MemberChange,
    by: Authority,
) -> Result<Member> {
    let old = read::get(&mut *tx, tenant.id, user).await?;
    let first_rank = if tenant.kind == TenantKind::Person { Rank::Owner } else { Rank::Member };
    let rank = change.rank.or(old.as_ref().map(|old| old.rank)).unwrap_or(first_rank);
    let status = change.status.or(old.as_ref().map(|old| old.status)).unwrap_or(MemberStatus::Approved);
    by.may_touch(old.as_ref().map_or(rank, |old| old.rank.max(rank)))?;
    check_standing(tx, tenant, old.as_ref(), (rank, status), by).await?;
    if change.primary && matches!(by, Authority::Member(_)) {
        return Err(Error::forbidden("not_yours", "a person chooses their own primary tenant"));
    }

    input::at_most(change.roles.as_ref().map_or(0, Vec::len), 100, "roles for a member")?;
    let mut roles = change.roles.as_ref().map(|_| Vec::new());
    for name in change.roles.iter().flatten() {
        let role = Role::find(tx, name).await.map_err(Error::in_body)?;
        if old.as_ref().is_none_or(|old| !old.roles.contains(&role.name)) {
            by.may_give(tenant, &format!("the role {}", role.name), &role.patterns)?;
        }
        roles.get_or_insert_default().push(role.id);
    }
    let grants = change.grants.as_deref().map(valid_patterns).transpose()?;
    for grant in grants.iter().flatten().filter(|grant| old.as_ref().is_none_or(|old| !old.grants.contains(grant))) {
        by.may_give(tenant, grant, std::slice::from_ref(grant))?;
    }
    let denials = change.denials.as_deref().map(valid_patterns).transpose()?;

    if rank == Rank::Owner {
        let hand_over =
            "UPDATE memberships SET rank = 'admin' WHERE tenant_id = $1 AND rank = 'owner' AND user_id <> $2";
        sqlx::query(hand_over).bind(tenant.id).bind(user).execute(&mut *tx).await?;
    }
    let sql = "INSERT INTO memberships AS m (tenant_id, user_id, rank, status, roles, grants, denials, made_primary_at, awaits_consent, known_as)
               VALUES ($1, $2, $3, $4, coalesce($5, '{}'::uuid[]), coalesce($6, '{}'::text[]), coalesce($7, '{}'::text[]),
                       CASE WHEN $8 THEN now() END, $4 = 'invited', CASE WHEN $9 THEN '' END)
               ON CONFLICT (tenant_id, user_id) DO UPDATE SET rank = $3, status = $4, roles = coalesce($5, m.roles), grants = coalesce($6, m.grants),
                   denials = coalesce($7, m.denials), made_primary_at = coalesce(excluded.made_primary_at, m.made_primary_at),
                   awaits_consent = m.awaits_consent AND $4 <> 'approved'";
    let set =
        sqlx::query(sql).bind(tenant.id).bind(user).bind(rank).bind(status).bind(roles).bind(grants).bind(denials);
    set.bind(change.primary).bind(matches!(by, Authority::Member(_))).execute(&mut *tx).await?;
    if let Some(sites) = &change.sites {
        set_sites(tx, tenant, user, sites).await?;
    }
    match status {
        MemberStatus::Approved => personal::ensure_tenant(&identity.fleet, tx, user).await?,
        MemberStatus::Invited if change.status.is_some() => invitation::send(identity, tx, tenant, user).await?,
        _ => {}
    }
    if status != MemberStatus::Approved {
        sessions::end_in_tenant(&mut *tx, tenant.id, user).await?;
    }
    let member = read::get(&mut *tx, tenant.id, user).await?.ok_or_else(|| Error::not_found("member", user))?;
    if member.sites != old.map(|old| old.sites).unwrap_or_default() {
        // A request has one audit entry for each target, and the member's is written already, so this uses another.
        let sites = serde_json::json!({ "sites": member.sites });
        audit::record(tx, Some(tenant.id), &format!("site-access:{user}"), sites).await?;
    }
    Ok(member)
}

/// As [`set_member`], for someone who is new to the tenant. An invitation may be sent again if that changes nothing.
/// After an error the transaction must not commit.
pub async fn add_member(
    identity: &Identity,
    tx: &mut PgConnection,
    tenant: &Tenant,
    user: AccountId,
    change: &MemberChange,
    by: Authority,
) -> Result<Member> {
    let old = read::get(&mut *tx, tenant.id, user).await?;
    if let Some(old) = old.as_ref().filter(|old| old.status != MemberStatus::Invited) {
        return Err(already_member(old));
    }
    let member = set_member(identity, tx, tenant, user, change, by).await?;
    old.filter(|old| *old != member).map_or(Ok(member), |old| Err(already_member(&old)))
}

fn already_member(member: &Member) -> Error {
    let (standing, help) = match member.status {
        MemberStatus::Approved => ("", "change the member instead"),
        MemberStatus::Invited => {
            (", and has yet to accept their invitation", "change the member, or invite them again as they are")
        }
        MemberStatus::Pending => (", and is waiting for approval", "approve or remove the member"),
        MemberStatus::Disabled => (", and is disabled", "change their status, or remove them first"),
    };
    Error::conflict("already_member", format!("nothing was changed: {} is already a member{standing}", member.email))
        .help(help)
}

pub async fn add_first_owner(identity: &Identity, tx: &mut PgConnection, tenant: TenantId, email: &str) -> Result<()> {
    let ((user, is_new), tenant) = (User::ensure(tx, email).await?, tenants::get(&mut *tx, tenant).await?);
    if tenant.kind == TenantKind::Person {
        users::note_personal_tenant(&mut *tx, user).await?;
    }
    let status = (is_new && identity.channels.has_mail()).then_some(MemberStatus::Invited);
    let owner = MemberChange { rank: Some(Rank::Owner), status, ..MemberChange::default() };
    set_member(identity, tx, &tenant, user, &owner, Authority::Operator).await.map(drop)
}

/// The rules on rank and status.
async fn check_standing(
    tx: &mut PgConnection,
    tenant: &Tenant,
    old: Option<&Member>,
    (rank, status): (Rank, MemberStatus),
    by: Authority,
) -> Result<()> {
    let was_owner = old.is_some_and(|old| old.rank == Rank::Owner);
    let was_approved = old.is_some_and(|old| old.status == MemberStatus::Approved);
    if was_owner && (rank != Rank::Owner || (was_approved && status != MemberStatus::Approved)) {
        return Err(owner_stays(tenant));
    }
    if was_approved && status == MemberStatus::Invited {
        return Err(Error::conflict("already_member", format!("they are a member of {} already", tenant.slug)));
    }
    if matches!(by, Authority::Member(_))
        && status == MemberStatus::Approved
        && old.is_none_or(|old| old.awaits_consent)
    {
        return Err(Error::forbidden("not_accepted", "only the person can accept their invitation"));
    }
    let has_owner =
        sqlx::query_scalar("SELECT EXISTS (SELECT FROM memberships WHERE tenant_id = $1 AND rank = 'owner')")
            .bind(tenant.id);
    let replaces_owner = rank == Rank::Owner && !was_owner && has_owner.fetch_one(tx).await?;
    if tenant.kind == TenantKind::Person && (replaces_owner || rank != Rank::Owner) {
        return Err(Error::conflict(
            "personal_tenant",
            format!("{} is a personal tenant, whose one member is its owner", tenant.slug),
        ));
    }
    if replaces_owner && status != MemberStatus::Approved {
        return Err(Error::conflict("not_approved", "a tenant can be handed over only to an approved member"));
    }
    Ok(())
}

async fn set_sites(tx: &mut PgConnection, tenant: &Tenant, user: AccountId, sites: &[SiteAccess]) -> Result<()> {
    input::at_most(sites.len(), 1000, "sites for a member")?;
    input::at_most(sites.iter().filter(|access| access.default).count(), 1, "default site for a member")?;
    sqlx::query("DELETE FROM site_access WHERE (tenant_id, user_id) = ($1, $2)")
        .bind(tenant.id)
        .bind(user)
        .execute(&mut *tx)
        .await?;
    for SiteAccess { site, level, default } in sites {
        let sql = "INSERT INTO site_access AS a SELECT $1, $2, id, $4, $5 FROM sites WHERE (tenant_id, slug) = ($1, lower($3))
                   ON CONFLICT (tenant_id, user_id, site_id) DO UPDATE SET level = $4, is_default = a.is_default OR $5";
        if sqlx::query(sql)
            .bind(tenant.id)
            .bind(user)
            .bind(site)
            .bind(level)
            .bind(default)
            .execute(&mut *tx)
            .await?
            .rows_affected()
            == 0
        {
            return Err(Error::not_found("site", site).in_body());
        }
    }
    Ok(())
}

/// Takes a member out of a tenant that the transaction has locked. Their sessions there go with them.
pub async fn remove_member(tx: &mut PgConnection, tenant: &Tenant, user: &User, by: Authority) -> Result<Member> {
    let member =
        read::get(&mut *tx, tenant.id, user.id).await?.ok_or_else(|| Error::not_found("member", &user.email))?;
    by.may_touch(member.rank)?;
    if member.rank == Rank::Owner && member.status == MemberStatus::Approved {
        return Err(owner_stays(tenant));
    }
    sqlx::query("DELETE FROM memberships WHERE (tenant_id, user_id) = ($1, $2)")
        .bind(tenant.id)
        .bind(user.id)
        .execute(tx)
        .await?;
    Ok(member)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// Refuse to change someone who is a member already.
    #[serde(default)]
    pub only_new: bool,
}

/// Once someone has entered a tenant with their own account, it sees their name.
pub async fn reveal_name(session: &Session, tx: &mut PgConnection) -> Result<()> {
    let sql = "UPDATE memberships SET known_as = NULL WHERE (tenant_id, user_id) = ($1, $2) AND known_as IS NOT NULL AND NOT $3";
    sqlx::query(sql).bind(session.tenant_id).bind(session.user_id).bind(session.confined).execute(tx).await?;
    Ok(())
}

/// Adds a pending membership, under the name that the user gave. An existing membership is unchanged.
pub(crate) async fn ask_to_join(
    db: impl PgExecutor<'_>,
    tenant: TenantId,
    user: AccountId,
    name: String,
) -> Result<()> {
    let sql = "INSERT INTO memberships (tenant_id, user_id, rank, status, known_as) VALUES ($1, $2, 'member', 'pending', $3) ON CONFLICT DO NOTHING";
    sqlx::query(sql).bind(tenant).bind(user).bind(name).execute(db).await?;
    Ok(())
}

/// Makes this the tenant that the user enters when they sign in on the base domain.
pub async fn make_primary(db: impl PgExecutor<'_>, tenant: TenantId, user: AccountId) -> Result<()> {
    let sql = "UPDATE memberships SET made_primary_at = now() WHERE (tenant_id, user_id) = ($1, $2)";
    sqlx::query(sql).bind(tenant).bind(user).execute(db).await?;
    Ok(())
}
