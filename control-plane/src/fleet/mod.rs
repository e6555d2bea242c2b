//! Looking at all tenants at once: their versions, their drift, and their data.

mod drift;
mod query;
mod status;

pub use drift::{CHECK_DRIFT, check_drift_soon, check_now, last_found};
pub use query::run_on_all;
pub use status::status;
