//! What the control plane needs of the router. It is not part of the stable interface.

pub use tenantry_data_api::check_query_string;
pub use tenantry_protocol::*;
pub use tenantry_router_core::{Hold, Need, Party, Reservation, client_for, restarts, supervise};
pub use tenantry_router_http::{
    Memory, SMALL_ANSWER_BYTES, TOKEN_COOKIE, bearer, client_address, cookie, no_memory, paced, request_id,
    requested_host, require_own_origin, with_advice,
};

pub use crate::{control::Control, tenancy::Options};
