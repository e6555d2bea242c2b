//! Tenants, from onboarding to purging.

mod approval;
mod create;
mod import;
mod lifecycle;
mod logins;
mod purge;
mod update;

pub use approval::{Rejection, approve, reject};
pub(crate) use create::CREATE;
pub use create::create;
pub use import::check_import;
pub(crate) use lifecycle::{DELETE, RESUME, SUSPEND, UNDELETE};
pub use lifecycle::{Deletion, delete, set_suspended, undelete};
pub(crate) use logins::{ROTATE_PASSWORDS, SET_LIMITS};
pub use logins::{Rotation, TenantUrl, WantedUrl, rotate_passwords, url};
pub(crate) use purge::PURGE;
pub use update::update;
