//! Dealing the rows of one shared database out to a placement for each tenant.
//!
//! ```text
//! Layout::of_release ─┐
//! the source ─────────┴─ Split::open: plan, count ─► Split::load, a few tenants at a time ─► Split::close
//! ```
//!
//! The source is only read, in one snapshot. Its own server works out whose each row is, so nothing here grows with the
//! number of rows, and nothing touches the disk.

mod census;
mod columns;
mod layout;
mod listing;
mod load;
mod owner_sql;
mod plan;
mod report;
mod routes;
mod source;

pub use layout::Layout;
pub use listing::Listed;
pub use load::Target;
pub use plan::Rules;
pub use report::{Crossing, Fate, Report, TableReport};
pub use source::Split;
