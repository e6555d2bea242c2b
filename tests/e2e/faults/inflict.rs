//! The faults. Each mends what it has harmed before it returns.

use nix::sys::signal::Signal;
use tokio::{task::spawn_blocking, time::sleep};

use super::{
    Run,
    plan::{Fault, Harm},
};
use crate::harness::eventually;

impl Run {
    pub(super) async fn inflict(&self, fault: &Fault) {
        let Fault { harm, lasts, .. } = *fault;
        let announce = || {
            self.report.log(format_args!("fault: {harm:?} for {lasts:?}"));
            self.report.count(format!("faults: {harm:?}"));
        };
        match harm {
            Harm::Kill(at) => {
                let mut server = self.stage.servers[at].lock().await;
                announce();
                server.signal(Signal::SIGKILL);
                if let Some(code) = server.exit().await {
                    self.report.find(format!("process {at} had exited by itself, with the code {code}"));
                }
                sleep(lasts).await;
                // It does not start while the catalog is away.
                eventually("the process starts again", async || server.try_start().await).await;
            }
            Harm::Freeze(at) => {
                let server = self.stage.servers[at].lock().await;
                announce();
                server.signal(Signal::SIGSTOP);
                sleep(lasts).await;
                server.signal(Signal::SIGCONT);
            }
            Harm::Restart(part) | Harm::Crash(part) => {
                let mut postgres = self.stage.postgres(part).lock_owned().await;
                announce();
                let restart = move || {
                    if harm == Harm::Crash(part) {
                        postgres.crash();
                    }
                    postgres.stop();
                    std::thread::sleep(lasts);
                    postgres.restart(&[]);
                };
                spawn_blocking(restart).await.unwrap();
            }
            Harm::Cut(part) => {
                announce();
                self.stage.relay(part).cut(lasts).await;
            }
        }
    }
}
