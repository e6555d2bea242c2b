//! The audit log. Triggers in the catalog write it, from the audit context that is set on each connection.

mod context;
mod log;
mod retention;

pub use context::{Request, is_by_non_operator, note_tenant, record_if_unseen, set_actor, set_audit_context, set_user};
pub use log::{entries, of_person, record, record_share_uses, time_of};
pub use retention::{prune, put_back};
