//! Logs, metrics and traces.

mod logs;
mod scrape;
pub mod traces;

pub use logs::start_logging;
pub use scrape::Metrics;
