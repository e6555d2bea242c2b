//! Which of a tenant's sites a request is about, and whether its caller may be there.

use std::collections::HashMap;

use tenantry_protocol::{ALL_SITES, MemberRecord, Rank, Site, SiteLevel};
use uuid::Uuid;

use crate::error::{Reason, RouteError};

/// The sites that a caller may use.
pub(crate) struct SiteAccess<'a> {
    /// Their level at every site, if they may use all sites at once.
    pub everywhere: Option<SiteLevel>,
    listed: Option<&'a HashMap<Uuid, SiteLevel>>,
    default: Option<Uuid>,
}

/// The sites of one request.
#[derive(Clone, Copy, Debug)]
pub(crate) enum SiteScope {
    /// An index into the tenant's sites.
    One(usize, SiteLevel),
    All(SiteLevel),
    Nowhere,
}

impl<'a> SiteAccess<'a> {
    pub(crate) fn everywhere(level: SiteLevel) -> Self {
        Self { everywhere: Some(level), listed: None, default: None }
    }

    pub(crate) fn of(member: &'a MemberRecord) -> Self {
        let everywhere = (member.rights.rank >= Some(Rank::Admin)).then_some(SiteLevel::Admin);
        Self { everywhere, listed: Some(&member.sites), default: member.default_site }
    }

    pub(crate) fn level_at(&self, site: &Site) -> Option<SiteLevel> {
        self.everywhere.or_else(|| self.listed?.get(&site.id).copied())
    }

    /// With none chosen: the default site, else all of them, else the first that is open to the caller.
    pub(crate) fn choose(&self, sites: &[Site], chosen: Option<&str>) -> Result<SiteScope, RouteError> {
        let first = |fits: &dyn Fn(&Site) -> bool| {
            let mut fitting = sites.iter().enumerate().filter(|(_, site)| fits(site));
            fitting.find_map(|(index, site)| Some(SiteScope::One(index, self.level_at(site)?)))
        };
        let all =
            self.everywhere.map(|level| if sites.is_empty() { SiteScope::Nowhere } else { SiteScope::All(level) });
        let refuse = |message| RouteError::new(Reason::SiteForbidden, message);
        match chosen {
            None => {
                let default = first(&|site| Some(site.id) == self.default);
                Ok(default.or(all).or_else(|| first(&|_| true)).unwrap_or(SiteScope::Nowhere))
            }
            Some(chosen) if chosen.eq_ignore_ascii_case(ALL_SITES) => {
                all.ok_or_else(|| refuse("only owners and admins may choose all sites at once"))
            }
            Some(chosen) => first(&|site| site.slug.eq_ignore_ascii_case(chosen) || chosen.parse() == Ok(site.id))
                .ok_or_else(|| refuse("there is no such site, or it is not open to you")),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_request_gets_the_chosen_site_then_the_default_then_all_then_the_first_allowed() {
        let site = |number, slug| json!({ "id": Uuid::from_u128(number), "slug": slug, "name": slug });
        let sites: Vec<Site> = serde_json::from_value(json!([site(0, "a"), site(1, "b"), site(2, "c")])).unwrap();
        let choose =
            |member: &MemberRecord, chosen| SiteAccess::of(member).choose(&sites, chosen).map_err(|error| error.reason);
        let mut member = MemberRecord::default();
        assert!(matches!(choose(&member, None), Ok(SiteScope::Nowhere)));

        member.sites = [1, 2].map(|index| (sites[index].id, SiteLevel::Manager)).into();
        assert!(matches!(choose(&member, None), Ok(SiteScope::One(1, SiteLevel::Manager))));
        assert!(matches!(choose(&member, Some("C")), Ok(SiteScope::One(2, _))));
        for closed in ["a", "all", "unknown"] {
            assert!(matches!(choose(&member, Some(closed)), Err(Reason::SiteForbidden)), "{closed}");
        }

        member.rights.rank = Some(Rank::Admin);
        assert!(matches!(choose(&member, None), Ok(SiteScope::All(SiteLevel::Admin))));
        member.default_site = Some(sites[2].id);
        assert!(matches!(choose(&member, None), Ok(SiteScope::One(2, SiteLevel::Admin))));
    }
}
