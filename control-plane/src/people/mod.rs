//! People: one identity each, and any number of memberships.

pub mod import;
pub mod members;
mod membership;
mod personal;
pub mod privacy;
mod users;

pub use membership::{Authority, Condition, add_first_owner, add_member, remove_member, set_member};
pub use personal::ensure_tenant;
pub use users::{User, UserFilter, change_user, list};
