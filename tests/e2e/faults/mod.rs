//! A fleet is worked on and written to while its processes, servers and connections fail. See `docs/reliability.md`.

mod checks;
mod inflict;
mod ledger;
mod operations;
mod plan;
mod relay;
mod report;
mod stage;
mod strays;
mod writers;

use std::{collections::BTreeSet, env, future::ready};

use futures_util::{StreamExt, future::join_all, stream};
use tokio::{sync::watch, time::sleep};

use self::{
    ledger::Ledger,
    plan::{FAULTS_PER_OPERATION, Plan},
    report::Report,
    stage::Stage,
};

const OPERATIONS_AT_ONCE: usize = 5;
const FAULTS_AT_ONCE: usize = 3;

struct Run {
    plan: Plan,
    stage: Stage,
    ledger: Ledger,
    report: Report,
    progress: watch::Sender<Progress>,
}

#[derive(Default)]
struct Progress {
    faults: usize,
    /// The operations that have succeeded, by their position in the plan.
    done: BTreeSet<usize>,
    /// The tenants that are written to.
    live: BTreeSet<String>,
    /// An operation has been given up, so the rest of the plan makes no sense.
    stuck: bool,
    over: bool,
}

impl Run {
    async fn until(&self, is_so: impl FnMut(&Progress) -> bool) {
        self.progress.subscribe().wait_for(is_so).await.unwrap();
    }

    /// Works through the plan for as long as faults are coming.
    async fn operate(&self) {
        let is_wanted = |at: &usize| *at < self.plan.least() || self.progress.borrow().faults < self.plan.faults.len();
        let in_turn = async |at: usize| {
            let earlier = self.plan.awaited_by(at);
            self.until(|now| now.stuck || now.done.is_superset(&earlier)).await;
            if !self.progress.borrow().stuck && self.carry_out(&self.plan.operations[at]).await {
                self.report.count(self.plan.operations[at].kind().tally());
                self.progress.send_modify(|now| _ = now.done.insert(at));
            }
        };
        let wanted = stream::iter(0..self.plan.operations.len()).take_while(|at| ready(is_wanted(at)));
        wanted.for_each_concurrent(OPERATIONS_AT_ONCE, in_turn).await;
    }

    /// Faults wait for operations to succeed, so a slow machine is disturbed as often, for its work, as a fast one.
    async fn disturb(&self) {
        let due = stream::iter(self.plan.faults.iter().enumerate()).then(async |(at, fault)| {
            self.until(|now| now.stuck || now.done.len() + 2 > at / FAULTS_PER_OPERATION).await;
            sleep(fault.after).await;
            fault
        });
        let inflict = async |fault| {
            self.inflict(fault).await;
            self.progress.send_modify(|now| now.faults += 1);
        };
        due.take_while(|_| ready(!self.progress.borrow().stuck)).for_each_concurrent(FAULTS_AT_ONCE, inflict).await;
    }
}

fn number(variable: &str, default: usize) -> usize {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{variable} must be a whole number"));
    env::var(variable).map_or(default, parse)
}

#[tokio::test]
async fn nothing_is_lost_mixed_up_or_left_behind_under_faults() {
    let (seed, count) = (number("FAULTS_SEED", 1), number("FAULTS_COUNT", 45));
    assert!((15..=5000).contains(&count), "FAULTS_COUNT must be from 15 to 5000");
    eprintln!("FAULTS_SEED={seed} FAULTS_COUNT={count}");
    let plan = Plan::new(seed, count);
    let run = Run {
        stage: Stage::start(plan.spares).await,
        plan,
        ledger: Ledger::default(),
        report: Report::default(),
        progress: watch::Sender::default(),
    };
    run.found_fleet().await;
    if let Ok(guard) = env::var("FAULTS_BREAK") {
        run.stage.switch_off(&guard);
    }
    let work = async {
        tokio::join!(run.operate(), run.disturb());
        run.progress.send_modify(|now| now.over = true);
    };
    tokio::join!(work, join_all(run.plan.slugs().map(|slug| run.write_to(slug))));
    run.check().await;
    if let Some(folder) = env::var_os("FAULTS_LOGS") {
        run.stage.save_logs(folder.as_ref()).await;
    }
    run.report.conclude();
}
