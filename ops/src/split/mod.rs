//! Splits the rows of one shared database into a placement for each tenant.
//!
//! ```text
//! Layout::of_release ─┐
//! the source ─────────┴─ Split::open: plan, count ─► Split::load, a few tenants at a time ─► Split::close
//! ```
//!
//! The source is only read, in one snapshot. Its own server works out each row's tenant, so memory here does not grow
//! with the number of rows, and nothing touches the disk.

mod columns;
mod counter;
mod layout;
mod listing;
mod load;
mod owner_sql;
mod plan;
mod reference;
mod report;
mod routes;
mod source;

pub use layout::Layout;
pub use listing::Listed;
pub use load::Target;
pub use plan::Rules;
pub use report::{Crossing, Fate, Report, TableReport};
pub use source::Split;
