//! Users and operators, and how they prove who they are. Each has a row in `accounts`, with a password and TOTP.

pub mod console_sessions;
mod console_sign_in;
pub mod operators;
pub mod passwords;
pub mod totp;
pub mod unconfirmed;
pub mod users;

pub use console_sign_in::ConsoleSignIn;
