//! The job engine. A job is a row in the catalog and a list of named steps, run by whichever process claims it.
//!
//! Invariants:
//! - Every step is safe to repeat, and writes to the catalog only while its process holds the job's lease.
//! - A step that fails for good starts the rollback: the undos of the steps so far run in reverse.
//! - Jobs on one subject run one at a time.
//! - A kind's name, the order of its steps and the fields of its input are stored, so none of them may change.
//!
//! This crate knows no kind of job, and nothing of HTTP.

mod claim;
mod control;
mod definition;
pub mod failpoints;
mod kind;
mod queue;
mod runner;
mod slot;
mod steps;
mod stop;
mod view;

pub use claim::{Claim, Lease};
pub use control::{cancel, retry};
pub use definition::{Definition, KindWithSteps, Step};
pub use kind::{Kind, NewJob};
pub use queue::{Delayed, abandon, forget_finished, pause, replace_output, resume, retry_delayed};
pub use runner::{Runner, run_jobs};
pub use steps::STEP_SPANS;
pub use stop::Stop;
pub use view::{Jobs, Outcome, get_job, list_jobs, outcome_of, run_for_output, wait_for_job, wait_for_news};
