//! The operators' console. A page is a function that reads the admin API and returns cards and forms.
//!
//! Pages reach the platform only through the admin API's own routes, so powers and the audit log apply unchanged.
//! A form is posted to its page, which is built again to find it: nothing can be done that the page does not offer.
//!
//! This crate knows nothing of the catalog. Operators sign in through `tenantry-identity`.

mod assets;
mod cell;
mod chart;
mod pages;
mod record;
mod routes;
mod toolkit;

pub use routes::routes;
