//! Writers that number their commits, and note the clock before sending each and after its acknowledgement.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use chrono::{DateTime, SecondsFormat, Utc};
use futures_util::{StreamExt, stream};
use tokio::{task::JoinSet, time::sleep};

use crate::harness::{World, column, connect, eventually};

type Moment = DateTime<Utc>;

/// Its number is its place in the ledger.
#[derive(Clone, Copy, Debug)]
struct Commit {
    sent: Moment,
    acknowledged: Option<Moment>,
    /// From this moment on it is gone, since a failover has lost it.
    lost: Option<Moment>,
}

pub struct Ledger {
    slug: &'static str,
    commits: Arc<Mutex<Vec<Commit>>>,
    writers: JoinSet<()>,
}

pub fn written(moment: Moment) -> String {
    moment.to_rfc3339_opts(SecondsFormat::Micros, true)
}

async fn write(url: String, commits: Arc<Mutex<Vec<Commit>>>) {
    loop {
        if let Ok(session) = connect(&url).await {
            loop {
                let number = {
                    let mut commits = commits.lock().unwrap();
                    commits.push(Commit { sent: Utc::now(), acknowledged: None, lost: None });
                    commits.len() - 1
                };
                if session.batch_execute(&format!("INSERT INTO notes (id) VALUES ({number})")).await.is_err() {
                    break;
                }
                commits.lock().unwrap()[number].acknowledged = Some(Utc::now());
                sleep(Duration::from_millis(15)).await;
            }
        }
        sleep(Duration::from_millis(100)).await;
    }
}

async fn numbers(world: &World, slug: &str) -> BTreeSet<usize> {
    let found = column(&*world.session(slug).await, "SELECT id FROM notes").await;
    found.iter().map(|number| number.parse().unwrap()).collect()
}

impl Ledger {
    /// `flags` are those of `tenant url`.
    pub async fn start(world: &World, slug: &'static str, flags: &str) -> Self {
        let mut ledger = Self { slug, commits: Arc::default(), writers: JoinSet::new() };
        let url = world.url(&format!("{slug} {flags}")).await;
        for _ in 0..2 {
            ledger.writers.spawn(write(url.clone(), ledger.commits.clone()));
        }
        ledger.flow().await;
        ledger
    }

    /// For the database tenant and the schema tenant.
    pub async fn both(world: &World, flags: &str) -> [Self; 2] {
        [Self::start(world, "acme", flags).await, Self::start(world, "globex", flags).await]
    }

    pub fn stop(&mut self) {
        self.writers.abort_all();
    }

    async fn flow(&self) {
        let count = || self.commits.lock().unwrap().iter().filter(|commit| commit.acknowledged.is_some()).count();
        let before = count();
        eventually("commits are acknowledged", async || count() > before + 5).await;
    }

    /// A moment with fresh commits on both sides of it.
    pub async fn moment(&self) -> Moment {
        self.flow().await;
        let moment = Utc::now();
        self.flow().await;
        moment
    }

    /// Notes the commits that the tenant no longer has as lost from `since` on, and counts them.
    pub async fn note_losses(&self, world: &World, since: Moment) -> usize {
        let kept = numbers(world, self.slug).await;
        let mut commits = self.commits.lock().unwrap();
        let lost = commits.iter_mut().enumerate().filter(|(number, it)| it.sent < since && !kept.contains(number));
        lost.map(|(_, commit)| commit.lost = Some(since)).count()
    }

    /// Asserts that the tenant `slug` has every commit that was acknowledged before the moment, and none that was sent
    /// after it. Each writer sends one after the other, so that leaves no room for a hole.
    pub async fn assert_held_by(&self, world: &World, slug: &str, moment: Moment) {
        let found = numbers(world, slug).await;
        let commits = self.commits.lock().unwrap().clone();
        assert!(found.last().is_some_and(|last| *last < commits.len()), "{slug} at {moment}: {found:?}");
        for (number, commit) in commits.iter().enumerate() {
            let is_possible = commit.sent < moment && commit.lost.is_none_or(|lost| moment < lost);
            let is_certain = is_possible && commit.acknowledged.is_some_and(|acknowledged| acknowledged < moment);
            if found.contains(&number) {
                assert!(is_possible, "{} at {moment} has {number}: {commit:?}", self.slug);
            } else {
                assert!(!is_certain, "{} at {moment} lacks {number}: {commit:?}", self.slug);
            }
        }
    }
}

/// Restores each ledger's tenant to its moment as a copy, two at a time, and checks the copy.
pub async fn assert_restores(world: &World, moments: &[(&Ledger, Moment)]) {
    let check = async |&(ledger, moment): &(&Ledger, Moment)| {
        let copy = format!("{}-{}", ledger.slug, moment.timestamp_micros());
        world.json(&format!("backup restore {} --at {} --as {copy} --yes", ledger.slug, written(moment))).await;
        ledger.assert_held_by(world, &copy, moment).await;
    };
    stream::iter(moments).for_each_concurrent(2, check).await;
}

/// As [`assert_restores`], taking the ledgers in turn. It stops their writers first.
pub async fn assert_restores_in_turn(world: &World, ledgers: &mut [Ledger], moments: &[Moment]) {
    ledgers.iter_mut().for_each(Ledger::stop);
    assert_restores(world, &ledgers.iter().cycle().zip(moments.iter().copied()).collect::<Vec<_>>()).await;
}
