//! People: one identity each, and any number of memberships.

pub mod import;
pub mod members;
mod membership;
mod personal;
pub mod privacy;
mod users;

pub use membership::{Authority, add_first_owner, add_member, remove_member, set_member};
pub use users::{User, change_user, valid_email, valid_phone};
use utoipa_axum::routes;

use crate::api::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(users::list_users, users::add_user))
        .routes(routes!(users::show_user, users::update_user, privacy::erase_user))
        .routes(routes!(privacy::export_user))
        .routes(routes!(members::list_memberships))
        .routes(routes!(users::list_user_sessions, users::end_user_sessions))
        .routes(routes!(members::list_members))
        .routes(routes!(members::list_waiting_members))
        .routes(routes!(members::show_member, membership::put_member, membership::delete_member))
        .routes(routes!(import::import_people))
}
