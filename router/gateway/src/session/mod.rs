//! One client's connection, from its login to its end.
//!
//! A client's messages are handled one at a time, in order, while [`pump`] moves bytes both ways. Only one `Sync` or
//! `Query` is ever under way on the server, so the state of the transaction is known before the next begins, and the
//! server connection can be given back between any two transactions of a pipeline.

mod commands;
mod copy;
mod extended;
mod handover;
mod life;
mod probe;
mod pump;
mod replies;
mod signals;
mod simple;
mod state;
mod transaction;

pub(crate) use life::{Admitted, serve};
