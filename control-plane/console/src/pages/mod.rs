//! The console's pages, by address.

mod account;
mod approvals;
mod archives;
mod audit;
mod backups;
mod clusters;
mod doctor;
mod fleet;
mod gateway;
mod jobs;
mod onboard;
mod operators;
mod query;
mod reference;
mod roles;
mod rollouts;
mod tenant;
mod tenants;
mod webhooks;

use futures_util::future::BoxFuture;
use tenantry_server::Result;

use self::tenant::{backups::page, features, members, migrations, overview, partners, permissions, settings, sites};
use crate::toolkit::{view::Page, visit::Visit};

macro_rules! pages {
    ($($path:literal => $build:path,)*) => {
        pub const ALL: &[(&str, Build)] = &[$(($path, |visit| Box::pin($build(visit)))),*];
    };
}

pages! {
    "/" => fleet::overview,
    "/account" => account::own,
    "/approvals" => approvals::list,
    "/audit" => audit::list,
    "/backups" => backups::overview,
    "/clusters" => clusters::list,
    "/clusters/{name}" => clusters::one,
    "/clusters/{name}/drain" => clusters::drain,
    "/doctor" => doctor::checks,
    "/import" => onboard::many,
    "/jobs" => jobs::list,
    "/jobs/{id}" => jobs::one,
    "/onboard" => onboard::one,
    "/operators" => operators::list,
    "/query" => query::ask,
    "/rebalance" => clusters::rebalance,
    "/reference" => reference::index,
    "/reference/{tag}" => reference::subject,
    "/roles" => roles::list,
    "/rollouts" => rollouts::list,
    "/rollouts/{id}" => rollouts::one,
    "/tenants" => tenants::list,
    "/tenants/{tenant}" => overview::page,
    "/tenants/{tenant}/backups" => page,
    "/tenants/{tenant}/features" => features::page,
    "/tenants/{tenant}/members" => members::list,
    "/tenants/{tenant}/members/{user}" => members::one,
    "/tenants/{tenant}/migrations" => migrations::page,
    "/tenants/{tenant}/partners" => partners::page,
    "/tenants/{tenant}/permissions" => permissions::page,
    "/tenants/{tenant}/settings" => settings::page,
    "/tenants/{tenant}/sites" => sites::page,
    "/webhooks" => webhooks::list,
    "/webhooks/{name}" => webhooks::one,
}

pub type Build = for<'a> fn(&'a Visit) -> BoxFuture<'a, Result<Page>>;

/// The imports that all pages share.
mod parts {
    pub use serde_json::{Value, json};

    pub use crate::{
        cell::*,
        chart::{Bar, Series},
        record::{Record, column, items},
        toolkit::calls::{Call, Changed, address, call},
        toolkit::form::{Field, Form, Kind, Then},
        toolkit::frame::{lack, sentence},
        toolkit::submit::{Done, Filled, take},
        toolkit::view::{Block, Card, Item, Page},
        toolkit::visit::Visit,
    };
    pub use tenantry_api_types::words::counted;
    pub use tenantry_server::Result;

    pub const ISOLATIONS: [&str; 2] = ["database", "schema"];
}
