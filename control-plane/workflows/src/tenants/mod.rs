//! Tenants, from onboarding to purging.

mod approval;
mod create;
mod import;
mod lifecycle;
mod logins;
mod purge;
mod update;

pub use approval::{Rejection, approve, reject};
pub use create::{CREATE, create};
pub use import::check_import;
pub use lifecycle::{DELETE, Deletion, RESUME, SUSPEND, UNDELETE, delete, set_suspended, undelete};
pub use logins::{ROTATE_PASSWORDS, Rotation, SET_LIMITS, TenantUrl, WantedUrl, rotate_passwords, url};
pub use purge::PURGE;
pub use update::update;
