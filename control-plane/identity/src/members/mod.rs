//! Who belongs to which tenant, with which rank, roles and sites.

mod callers;
mod explain;
mod import;
pub mod invitation;
mod personal;
pub mod privacy;
mod read;
mod write;

pub use callers::behind_token;
pub use explain::{Asked, Explanation, explain};
pub use import::{Received, import_list};
pub use personal::ensure_tenant;
pub use read::{Membership, count_waiting, get, list, waiting};
pub(crate) use write::ask_to_join;
pub use write::{
    Authority, Condition, MEMBERSHIPS, SITE_ACCESS, add_first_owner, add_member, make_primary, remove_member,
    reveal_name, set_member,
};
