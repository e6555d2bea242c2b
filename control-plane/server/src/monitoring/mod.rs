//! What a server tells of itself: its log, its metrics and its traces.

mod logs;
mod scrape;
pub mod traces;

pub use logs::start_logging;
pub use scrape::Metrics;
