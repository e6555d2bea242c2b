//! Lets tests disturb any step of any job. Release builds have none of it.
//!
//! `TENANTRY_FAILPOINTS` names a file of lines `KIND/STEP=ACTION`, read before each step, where `*` is any name. The
//! actions: `twice` runs the step or its undo twice; `fail` fails after the step; `kill` ends the process after the
//! step, before that is recorded; `hold` waits before the step until the line is gone.
//!
//! The lines `fence=off` and `lease=off` each take a guard away, to show that the fault harness notices.
//! `upkeep=off` makes that task panic.

use crate::stop::Stop;

#[cfg(not(debug_assertions))]
pub fn is_off(_: &str) -> bool {
    false
}

#[cfg(debug_assertions)]
pub fn is_off(guard: &str) -> bool {
    lines().lines().any(|line| line.strip_suffix("=off") == Some(guard))
}

#[cfg(debug_assertions)]
fn lines() -> String {
    std::env::var_os("TENANTRY_FAILPOINTS").and_then(|path| std::fs::read_to_string(path).ok()).unwrap_or_default()
}

#[cfg(not(debug_assertions))]
pub async fn around<F: Future<Output = Result<(), Stop>>>(
    _: &str,
    _: &str,
    _: bool,
    work: impl Fn() -> F,
) -> Result<(), Stop> {
    work().await
}

#[cfg(debug_assertions)]
pub(super) async fn around<F: Future<Output = Result<(), Stop>>>(
    kind: &str,
    step: &str,
    undoing: bool,
    work: impl Fn() -> F,
) -> Result<(), Stop> {
    let is_set = |action: &str| {
        let points = [format!("{kind}/{step}={action}"), format!("{kind}/*={action}"), format!("*/*={action}")];
        lines().lines().any(|line| points.iter().any(|point| point == line))
    };
    while !undoing && is_set("hold") {
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    work().await?;
    if is_set("twice") {
        work().await?;
    }
    if !undoing && is_set("kill") {
        let _ = nix::sys::signal::raise(nix::sys::signal::Signal::SIGKILL);
    }
    if !undoing && is_set("fail") { Err(Stop::Failed(format!("failpoint {kind}/{step}"))) } else { Ok(()) }
}
