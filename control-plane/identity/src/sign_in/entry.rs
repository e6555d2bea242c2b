//! Which tenant a sign-in enters, and what its token says.

use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::{ids::AccountId, people::MemberStatus, tenants::TenantStatus};
use tenantry_catalog::{Error, Result};
use tenantry_protocol::Claims;
use tenantry_settings::Settings;
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::{
    members::Membership,
    sessions::{Session, unconfirmed},
    signing,
};

/// The membership to enter: the one that is asked for, or else the best that is open. `opens` confines the choice.
pub async fn choose(
    db: impl PgExecutor<'_>,
    user: AccountId,
    wanted: Option<&str>,
    opens: Option<TenantId>,
) -> Result<Membership> {
    let is_wanted = |one: &Membership| {
        wanted
            .is_none_or(|name| one.slug.eq_ignore_ascii_case(name) || name.parse::<Uuid>() == Ok(one.tenant_id.into()))
    };
    let mut fitting: Vec<_> = Membership::of(db, user).await?.into_iter().filter(is_wanted).collect();
    let is_within = |one: &Membership| opens.is_none_or(|tenant| tenant == one.tenant_id);
    fitting.sort_by_key(|one| (!is_within(one), !one.is_open()));
    // One who has only registered learns nothing of the account's other tenants.
    let best = fitting.into_iter().next().filter(is_within);
    let best = best.ok_or_else(|| {
        if opens.is_some() { unconfirmed() } else { Error::forbidden("not_a_member", "you are not a member here") }
    })?;
    let (code, message) = match (best.status, best.tenant_status) {
        _ if best.is_open() => return Ok(best),
        (MemberStatus::Invited, _) => ("not_accepted", "accept your invitation first, with the link in its mail"),
        (MemberStatus::Disabled, _) => ("member_disabled", "your membership is disabled"),
        (_, TenantStatus::Suspended) => ("tenant_suspended", "this tenant is suspended"),
        (_, TenantStatus::Rejected) => ("tenant_rejected", "this tenant was not approved"),
        _ => ("awaiting_approval", "you are awaiting approval"),
    };
    Err(Error::forbidden(code, message))
}

/// The claims of the session's next JWT, whose lifetime is at most the session's idle timeout.
pub async fn claims_of(session: &Session, settings: &Settings, tx: &mut PgConnection) -> Result<Claims> {
    let membership = choose(tx, session.user_id, Some(&session.tenant_id.to_string()), None).await?;
    let lifetime = settings.access.token_lifetime.min(settings.access.session_idle);
    let mut claims = signing::claims(settings, session.tenant_id, lifetime);
    claims.sid = Some(session.id.into());
    claims.generation = Some(session.generation);
    claims.device_id = Some(session.device_id.clone());
    signing::name_member(&mut claims, session.user_id, membership.kind, membership.rank);
    Ok(claims)
}
