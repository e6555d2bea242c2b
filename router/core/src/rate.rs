//! Each tenant's limit of requests a second, in this process.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter, clock::Clock};
use tenantry_protocol::TenantRecord;
use tenantry_tenant_schema::TenantId;

use crate::error::{Reason, RouteError};

pub(crate) struct Rates(moka::sync::Cache<(TenantId, NonZeroU32), Arc<DefaultDirectRateLimiter>>);

impl Rates {
    pub(crate) fn new() -> Self {
        Self(moka::sync::Cache::builder().time_to_idle(Duration::from_secs(10)).build())
    }

    pub(crate) fn count(&self, tenant: &TenantRecord) -> Result<(), RouteError> {
        let Some(rate) = NonZeroU32::new(tenant.access.rate_limit) else { return Ok(()) };
        let limiter = self.0.get_with((tenant.id, rate), || Arc::new(RateLimiter::direct(Quota::per_second(rate))));
        limiter.check().map_err(|later| {
            let message = format!("this tenant may make {rate} requests a second; slow down");
            RouteError::new(Reason::RateLimited(later.wait_time_from(limiter.clock().now())), message)
        })
    }
}
