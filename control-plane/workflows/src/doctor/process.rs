//! Health checks of this process: whether the catalog takes writes, and whether background tasks have crashed.

use tenantry_api_types::words::counted;
use tenantry_catalog::{Catalog, schedules};
use tenantry_router_core::restarts;

use super::Part;

pub(super) async fn catalog(catalog: &Catalog) -> Part {
    let mut part = Part::new("catalog");

    match schedules::try_write(catalog.db()).await {
        Ok(()) => part.ok("it takes writes"),
        Err(error) => part.fault(error.to_string(), error.body.help().unwrap_or_default()),
    }
    part
}

pub(super) fn tasks() -> Part {
    let mut part = Part::new("server");
    for (task, count) in restarts() {
        part.warn(
            format!(
                "its background task \"{task}\" has died {}, and was started again",
                counted(count as usize, "time")
            ),
            "this is a fault in tenantry: report it, with the cause from the server's log",
        );
    }
    part.or_ok("none of its background tasks has died")
}
