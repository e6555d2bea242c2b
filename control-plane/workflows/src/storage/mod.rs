//! The steps that build, migrate and drop placements, which most jobs share.

mod build;
mod drop;
mod lobby;
mod migrate;
mod shapes;
mod stock;

pub(crate) use build::{
    build_copy, build_for_job, create, create_host, create_storage, locale_of, migrate_new, open_as_tenant, reserved,
    run_migrations,
};
pub(crate) use drop::{clean_up, drop_one};
pub(crate) use lobby::{BUILD_LOBBY, find_or_order_lobby};
pub use migrate::Migrator;
pub(crate) use migrate::catch_up;
pub(crate) use shapes::{empty_tenant, expected_shape, reference_tenant, store_shape};
pub(crate) use stock::{
    BUILD_SPARE, BUILD_TEMPLATE, DROP_UNUSED, abandon, discard_unattended, is_rolling_out, restock,
};
