//! What a seed decides: the operations and the faults, each in order. When they meet is up to the machine.

use std::{collections::BTreeSet, time::Duration};

use aws_lc_rs::digest::{SHA256, digest};

use super::stage::{CLUSTERS, LEASE, Part};

/// The most faults for each operation that succeeds.
pub const FAULTS_PER_OPERATION: usize = 3;
const ISOLATIONS: [&str; 2] = ["database", "schema"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    CreateDatabase,
    CreateSchema,
    Migrate,
    BackUp,
    RestoreAsCopy,
    MoveOnline,
    MoveOffline,
    SuspendAndResume,
    Purge,
}

impl Kind {
    /// Shuffled and dealt again and again. It purges as many tenants as it makes.
    pub const DECK: [Self; 13] = [
        Self::CreateDatabase,
        Self::CreateSchema,
        Self::Migrate,
        Self::BackUp,
        Self::BackUp,
        Self::RestoreAsCopy,
        Self::MoveOnline,
        Self::MoveOnline,
        Self::MoveOffline,
        Self::SuspendAndResume,
        Self::Purge,
        Self::Purge,
        Self::Purge,
    ];

    pub fn tally(self) -> String {
        format!("operations: {self:?}")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Tenant {
    pub slug: String,
    pub cluster: &'static str,
    pub isolation: &'static str,
}

#[derive(Debug, PartialEq)]
pub enum Operation {
    Create(Tenant),
    Migrate { version: usize },
    BackUp(String),
    Restore { source: String, copy: Tenant },
    Move { to: Tenant, online: bool },
    SuspendAndResume(String),
    Purge(String),
}

impl Operation {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Create(Tenant { isolation: "database", .. }) => Kind::CreateDatabase,
            Self::Create(_) => Kind::CreateSchema,
            Self::Migrate { .. } => Kind::Migrate,
            Self::BackUp(_) => Kind::BackUp,
            Self::Restore { .. } => Kind::RestoreAsCopy,
            Self::Move { online: true, .. } => Kind::MoveOnline,
            Self::Move { .. } => Kind::MoveOffline,
            Self::SuspendAndResume(_) => Kind::SuspendAndResume,
            Self::Purge(_) => Kind::Purge,
        }
    }

    fn slug(&self) -> Option<&str> {
        match self {
            Self::Create(tenant) | Self::Restore { copy: tenant, .. } | Self::Move { to: tenant, .. } => {
                Some(&tenant.slug)
            }
            Self::BackUp(slug) | Self::SuspendAndResume(slug) | Self::Purge(slug) => Some(slug),
            Self::Migrate { .. } => None,
        }
    }

    fn makes_a_tenant(&self) -> bool {
        matches!(self, Self::Create(_) | Self::Restore { .. })
    }

    /// All else may overlap, so one tenant can be moved, migrated, backed up and suspended at once.
    fn must_follow(&self, earlier: &Self) -> bool {
        match (earlier, self) {
            (Self::BackUp(slug), Self::Restore { source, .. }) => slug == source,
            _ if earlier.slug() != self.slug() => false,
            (_, Self::Purge(_)) => true,
            _ => earlier.makes_a_tenant() || std::mem::discriminant(earlier) == std::mem::discriminant(self),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    /// One of the two tenantry processes.
    Kill(usize),
    Freeze(usize),
    Restart(Part),
    Crash(Part),
    Cut(Part),
}

#[derive(Debug, PartialEq)]
pub struct Fault {
    pub harm: Harm,
    /// Since the start of the one before.
    pub after: Duration,
    pub lasts: Duration,
}

#[derive(Debug, PartialEq)]
pub struct Plan {
    /// With a spare, a tenant is made in one transaction. With none, by a job.
    pub spares: usize,
    /// The tenants that are there before the first fault.
    pub founders: Vec<Tenant>,
    /// More than a run gets through, unless the machine is very fast.
    pub operations: Vec<Operation>,
    pub faults: Vec<Fault>,
}

impl Plan {
    pub fn new(seed: usize, faults: usize) -> Self {
        let mut dice = Dice { seed, throws: 0 };
        let founder = |at: usize| Tenant {
            slug: format!("f{at}"),
            cluster: CLUSTERS[at / 2 % 2].0,
            isolation: ISOLATIONS[at % 2],
        };
        let founders: Vec<_> = (0..5).map(founder).collect();
        Self {
            spares: seed % 2,
            operations: operations(&mut dice, founders.clone(), faults * 2),
            faults: self::faults(&mut dice, faults),
            founders,
        }
    }

    /// How many of the operations must succeed, even if the faults are over before that.
    pub fn least(&self) -> usize {
        (self.faults.len() / FAULTS_PER_OPERATION).max(Kind::DECK.len())
    }

    /// The operations that must have succeeded before this one starts.
    pub fn awaited_by(&self, at: usize) -> BTreeSet<usize> {
        (0..at).filter(|earlier| self.operations[at].must_follow(&self.operations[*earlier])).collect()
    }

    /// Of every tenant that there may ever be.
    pub fn slugs(&self) -> impl Iterator<Item = &str> {
        let made = self.operations.iter().filter(|operation| operation.makes_a_tenant()).filter_map(Operation::slug);
        self.founders.iter().map(|tenant| tenant.slug.as_str()).chain(made)
    }
}

fn operations(dice: &mut Dice, mut fleet: Vec<Tenant>, count: usize) -> Vec<Operation> {
    // The fleet starts on version 1, with a backup of this tenant.
    let (mut version, mut backed_up) = (1, fleet[0].slug.clone());
    let mut operations = Vec::new();
    for (at, kind) in dice.deal(&Kind::DECK, count).into_iter().enumerate() {
        let (chosen, isolation) = (dice.below(fleet.len()), ISOLATIONS[dice.below(2)]);
        let new = Tenant { slug: format!("t{at}"), cluster: CLUSTERS[dice.below(2)].0, isolation };
        let operation = match kind {
            Kind::CreateDatabase => Operation::Create(Tenant { isolation: "database", ..new }),
            Kind::CreateSchema => Operation::Create(Tenant { isolation: "schema", ..new }),
            Kind::Migrate => {
                version += 1;
                Operation::Migrate { version }
            }
            Kind::BackUp => {
                backed_up.clone_from(&fleet[chosen].slug);
                Operation::BackUp(backed_up.clone())
            }
            Kind::RestoreAsCopy => Operation::Restore { source: backed_up.clone(), copy: new },
            Kind::MoveOnline | Kind::MoveOffline => {
                let (tenant, online) = (&mut fleet[chosen], kind == Kind::MoveOnline);
                tenant.cluster = CLUSTERS[usize::from(tenant.cluster == CLUSTERS[0].0)].0;
                tenant.isolation = if online { tenant.isolation } else { isolation };
                Operation::Move { to: tenant.clone(), online }
            }
            Kind::SuspendAndResume => Operation::SuspendAndResume(fleet[chosen].slug.clone()),
            Kind::Purge => Operation::Purge(fleet.remove(0).slug),
        };
        if let Operation::Create(tenant) | Operation::Restore { copy: tenant, .. } = &operation {
            fleet.push(tenant.clone());
        }
        operations.push(operation);
    }
    operations
}

fn faults(dice: &mut Dice, count: usize) -> Vec<Fault> {
    let mut faults = Vec::new();
    while faults.len() < count {
        let mut deck = vec![Harm::Restart(Part::Catalog), Harm::Crash(Part::Catalog), Harm::Cut(Part::Catalog)];
        deck.extend([Harm::Restart, Harm::Crash].map(|harm| harm(CLUSTERS[dice.below(2)].1)));
        deck.extend([Part::Catalog, Part::East, Part::West, Part::Store].map(Harm::Cut));
        deck.extend([Harm::Kill, Harm::Freeze].repeat(3).into_iter().map(|harm| harm(dice.below(2))));
        for harm in dice.deal(&deck, deck.len()) {
            let lasts = match harm {
                Harm::Freeze(_) => LEASE + dice.milliseconds(300, 1500),
                Harm::Kill(_) => dice.milliseconds(0, 1500),
                _ => dice.milliseconds(0, 300),
            };
            faults.push(Fault { harm, after: dice.milliseconds(100, 1500), lasts });
        }
    }
    faults.truncate(count);
    faults
}

/// Hashes a counter, so that a seed means the same on every machine and with every version of Rust.
struct Dice {
    seed: usize,
    throws: usize,
}

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        self.throws += 1;
        let hash = digest(&SHA256, format!("{} {}", self.seed, self.throws).as_bytes());
        u32::from_be_bytes(hash.as_ref()[..4].try_into().unwrap()) as usize % limit
    }

    fn milliseconds(&mut self, from: usize, to: usize) -> Duration {
        Duration::from_millis((from + self.below(to - from)) as u64)
    }

    /// Every card is dealt once before any is dealt again.
    fn deal<T: Copy>(&mut self, deck: &[T], count: usize) -> Vec<T> {
        let mut left = Vec::new();
        let draw = |_| {
            if left.is_empty() {
                left = deck.to_vec();
            }
            left.swap_remove(self.below(left.len()))
        };
        (0..count).map(draw).collect()
    }
}

#[test]
fn the_seed_alone_decides_the_plan() {
    assert_eq!(Plan::new(7, 100), Plan::new(7, 100));
    let (one, other) = (Plan::new(7, 100), Plan::new(8, 100));
    assert!(one.operations != other.operations && one.faults != other.faults);
}
