//! Works out when backups are due. A fleet has few schedules, so each of their times is worked out once.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound,
    time::Duration,
};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use chrono_tz::Tz;
use croner::Cron;
use tenantry_api_types::backups::Policy;
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

/// A time, and how long it is from there to the next.
type Tick = (DateTime<Utc>, TimeDelta);

pub(super) struct Timetable {
    spread: TimeDelta,
    /// By expression and time zone.
    schedules: HashMap<(String, String), Option<Schedule>>,
}

struct Schedule {
    cron: Cron,
    zone: Tz,
    /// A cache. For each scheduled time: the earliest moment known to have it as its next time, and its interval.
    known: BTreeMap<DateTime<Utc>, Tick>,
}

impl Schedule {
    fn of(policy: &Policy) -> Option<Self> {
        Some(Self { cron: policy.cron.as_ref()?.parse().ok()?, zone: zone(policy), known: BTreeMap::new() })
    }

    fn first_after(&mut self, after: DateTime<Utc>) -> Option<Tick> {
        let after = after.trunc_subsecs(0);
        if let Some((time, (earliest, interval))) = self.known.range((Bound::Excluded(after), Bound::Unbounded)).next()
            && *earliest <= after
        {
            return Some((*time, *interval));
        }
        let first = self.cron.find_next_occurrence(&after.with_timezone(&self.zone), false).ok()?;
        let interval = self.cron.find_next_occurrence(&first, false).ok()? - first;
        self.known.insert(first.to_utc(), (after, interval));
        Some((first.to_utc(), interval))
    }
}

impl Timetable {
    pub fn new(spread: Duration) -> Self {
        Self { spread: TimeDelta::from_std(spread).unwrap_or_default(), schedules: HashMap::new() }
    }

    /// The schedule's next time, without any tenant's offset.
    pub fn first_after(policy: &Policy, after: DateTime<Utc>) -> Option<DateTime<Utc>> {
        Some(Schedule::of(policy)?.first_after(after)?.0)
    }

    /// When the tenant's next backup is due. Each tenant has a fixed offset (jitter) from the scheduled time, of at
    /// most the spread or half the interval, whichever is less.
    pub fn next(&mut self, policy: &Policy, tenant: TenantId, after: DateTime<Utc>) -> Option<Tick> {
        let key = (policy.cron.clone()?, policy.time_zone.clone());
        let schedule = self.schedules.entry(key).or_insert_with(|| Schedule::of(policy)).as_mut()?;
        let share = |interval: TimeDelta| {
            let window = (interval / 2).min(self.spread);
            TimeDelta::milliseconds(window.num_milliseconds() * i64::from(Uuid::from(tenant).as_bytes()[15]) / 256)
        };
        let following = schedule.first_after(after)?;
        let (tick, interval) = schedule.first_after(after - share(following.1))?;
        // In an irregular schedule the previous time may have a smaller offset, and so be past already.
        let (tick, interval) = if tick + share(interval) > after { (tick, interval) } else { following };
        Some((tick + share(interval), interval))
    }
}

pub(super) fn zone(policy: &Policy) -> Tz {
    policy.time_zone.parse().unwrap_or(Tz::UTC)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn in_riga(cron: &str) -> Policy {
        Policy { time_zone: "Europe/Riga".into(), cron: Some(cron.into()), ..Policy::default() }
    }

    #[test]
    fn each_tenant_is_due_once_a_day_at_its_own_moment_of_the_local_hour() {
        let times = |tenant: u128| {
            let next = |after: &DateTime<Utc>| {
                Some(Timetable::new(HOUR).next(&in_riga("0 1 * * *"), Uuid::from_u128(tenant).into(), *after)?.0)
            };
            let times = std::iter::successors(next(&"2026-03-28T12:00:00Z".parse().unwrap()), next);
            times.take(2).map(|time| time.format("%d %H:%M").to_string()).collect::<Vec<_>>()
        };
        // The clocks go forward in between.
        assert_eq!([times(0), times(128)], [["28 23:00", "29 22:00"], ["28 23:30", "29 22:30"]]);
    }

    #[test]
    fn what_was_asked_before_changes_no_answer() {
        let mut used = Timetable::new(HOUR);
        let start = "2026-03-27T00:00:00Z".parse::<DateTime<Utc>>().unwrap();
        for number in 0..2000 {
            let policy = in_riga(["0 1 * * *", "0,10 1,9 * * *"][number % 2]);
            let tenant = Uuid::from_u128(number as u128).into();
            let after = start + TimeDelta::minutes(number as i64 * 1237 % 6000);
            assert_eq!(used.next(&policy, tenant, after), Timetable::new(HOUR).next(&policy, tenant, after), "{after}");
        }
    }
}
