//! Works out the statements that take a tenant's differences away.
//!
//! An object is altered where PostgreSQL can do that, and otherwise dropped and made again, along with all that depends
//! on it. No statement says `CASCADE`, so nothing goes that is not listed.

mod graph;
mod objects;

use std::collections::BTreeMap;

use graph::{Graph, Keys};
pub use objects::Objects;
use objects::{Object, Property};

use crate::{Difference, definition};

#[derive(Debug, Default)]
pub struct Repair {
    pub statements: Vec<String>,
    /// The differences whose statements lose data.
    pub losses: Vec<Difference>,
    /// The differences that stay.
    pub left: Vec<(Difference, Obstacle)>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("fixing it loses data")]
    LosesData,
    #[error("it would have to be dropped, and {0} depends on it")]
    Dependent(String),
    #[error("it needs {0}, which is left as it is")]
    Needs(String),
    #[error("it belongs to another object, such as a partition's parent")]
    Implied,
    #[error("tenantry has no statement that puts {0} right")]
    NoStatement(String),
}

/// What takes one difference away, or several.
#[derive(Default)]
struct Change<'a> {
    drops: Keys<'a>,
    creates: Keys<'a>,
    alters: BTreeMap<&'a str, Vec<&'a str>>,
    loses_data: bool,
}

impl Repair {
    /// `model` is an empty tenant that has run the same migrations.
    pub fn plan(differences: &[Difference], actual: &Objects, model: &Objects, may_lose_data: bool) -> Self {
        let mut planner = Planner { actual: Graph::of(actual), model: Graph::of(model), unwanted: Keys::new() };
        for difference in differences.iter().filter(|difference| difference.expected.is_none()) {
            if planner.actual.get(&difference.object).is_some_and(|object| may_lose_data || !object.holds_data()) {
                planner.unwanted.extend(planner.actual.with_parts(&difference.object));
            }
        }
        let allowed = |change: &Change<'_>| may_lose_data || !change.loses_data;
        let change = |difference| {
            planner
                .change(difference, may_lose_data)
                .and_then(|change| allowed(&change).then_some(change).ok_or(Obstacle::LosesData))
        };
        let mut changes: Vec<_> = differences.iter().map(|difference| (difference, change(difference))).collect();
        while let Some((index, obstacle)) = planner.first_unsupported(&changes) {
            changes[index].1 = Err(obstacle);
        }

        let mut repair = Self::default();
        let mut all = Change::default();
        for (difference, change) in changes {
            match change {
                Ok(change) => {
                    repair.losses.extend(change.loses_data.then(|| difference.clone()));
                    all.drops.extend(change.drops);
                    all.creates.extend(change.creates);
                    all.alters.extend(change.alters);
                }
                Err(obstacle) => repair.left.push((difference.clone(), obstacle)),
            }
        }
        repair.statements = planner.statements(&all).into_iter().map(str::to_owned).collect();
        repair
    }
}

impl Object {
    fn holds_data(&self) -> bool {
        !self.is_implied && matches!(self.kind.as_str(), "schema" | "table" | "column" | "sequence")
    }

    fn property(&self, name: &str) -> Option<&Property> {
        self.properties.iter().find(|property| property.name == name)
    }

    /// Its properties that `other` lacks, or has with another value.
    fn unlike<'a>(&'a self, other: &'a Self) -> impl DoubleEndedIterator<Item = &'a Property> {
        let is_same = |ours: &Property| {
            other.property(&ours.name).is_some_and(|theirs| definition::same(&ours.value, &theirs.value))
        };
        self.properties.iter().filter(move |property| !is_same(property))
    }

    /// The statements that make it like `wanted`. `None` if it has to be made again.
    fn alter_sql<'a>(&'a self, wanted: &'a Self) -> Option<Vec<&'a str>> {
        let unset = self.unlike(wanted).rev().map(|property| property.unset_sql.as_deref());
        unset.chain(wanted.unlike(self).map(|property| property.set_sql.as_deref())).collect()
    }
}

struct Planner<'a> {
    actual: Graph<'a>,
    model: Graph<'a>,
    /// The unexpected objects that may go.
    unwanted: Keys<'a>,
}

impl<'a> Planner<'a> {
    fn change(&self, difference: &'a Difference, may_lose_data: bool) -> Result<Change<'a>, Obstacle> {
        let key = difference.object.as_str();
        let mut change = Change::default();
        match (self.actual.get(key), self.model.get(key).filter(|_| difference.expected.is_some())) {
            (Some(object), None) if difference.expected.is_none() => {
                // The attributes of an unused type hold nothing.
                change.loses_data = object.holds_data() && (may_lose_data || !self.unwanted.contains(key));
                if !object.is_implied && (may_lose_data || !change.loses_data) {
                    self.drop(key, &mut change)?;
                }
            }
            (None, Some(_)) => change.creates.extend(self.model.with_parts(key)),
            (Some(object), Some(wanted)) if object.kind == "column" => self.column(key, object, wanted, &mut change)?,
            (Some(object), Some(wanted)) => match object.alter_sql(wanted).filter(|sql| !sql.is_empty()) {
                Some(sql) => _ = change.alters.insert(key, sql),
                None if object.is_implied => {}
                None if object.holds_data() => return Err(Obstacle::NoStatement(key.into())),
                None => self.make_again(key, &mut change)?,
            },
            _ => return Err(Obstacle::NoStatement(key.into())),
        }
        match change
            .creates
            .iter()
            .map(|key| (key, &self.model.objects[*key]))
            .find(|(_, object)| object.create_sql.is_none())
        {
            Some((key, _)) => Err(Obstacle::NoStatement((*key).into())),
            None => Ok(change),
        }
    }

    fn column(
        &self,
        key: &'a str,
        column: &'a Object,
        wanted: &'a Object,
        change: &mut Change<'a>,
    ) -> Result<(), Obstacle> {
        let Some(sql) = column.alter_sql(wanted) else {
            change.loses_data = column.holds_data();
            return if column.is_implied { Ok(()) } else { self.make_again(key, change) };
        };
        change.loses_data = column.unlike(wanted).any(|property| property.name == "type");
        change.alters.insert(key, sql);
        let [default, wanted_default] =
            [&self.actual, &self.model].map(|side| side.parts(key).find(|(_, part)| part.kind == "default"));
        let is_same =
            default.zip(wanted_default).is_some_and(|((_, ours), (_, theirs))| ours.alter_sql(theirs).is_some());
        if change.loses_data || !is_same {
            change.drops.extend(default.map(|(key, _)| key));
            change.creates.extend(wanted_default.map(|(key, _)| key));
        }
        if change.loses_data { self.clear_dependents(key, change) } else { Ok(()) }
    }

    fn make_again(&self, key: &'a str, change: &mut Change<'a>) -> Result<(), Obstacle> {
        change.creates.extend(self.model.with_parts(key));
        self.drop(key, change)
    }

    fn drop(&self, key: &'a str, change: &mut Change<'a>) -> Result<(), Obstacle> {
        change.drops.insert(key);
        self.clear_dependents(key, change)
    }

    /// Drops all that depends on the object, and makes again what belongs there.
    fn clear_dependents(&self, key: &'a str, change: &mut Change<'a>) -> Result<(), Obstacle> {
        let mut next = vec![key];
        while let Some(needed) = next.pop() {
            for &(key, object) in self.actual.dependents(needed) {
                // An identity's sequence outlives a change of its column's type.
                if change.drops.contains(key)
                    || (object.kind == "sequence" && object.is_implied && !change.drops.contains(needed))
                {
                    continue;
                }
                let is_expected = self.model.get(key).is_some();
                let may_go = object.is_implied
                    || (is_expected && !object.holds_data())
                    || self.is_expected_columns_default(object);
                if !may_go && !self.unwanted.contains(key) {
                    return Err(Obstacle::Dependent(key.into()));
                }
                change.drops.insert(key);
                change.creates.extend((is_expected && may_go).then_some(key));
                next.push(key);
            }
        }
        Ok(())
    }

    /// Whether it is the default of a column that the release defines, itself or through a parent table.
    fn is_expected_columns_default(&self, object: &Object) -> bool {
        let column = object.part_of.as_deref().filter(|_| object.kind == "default");
        column.is_some_and(|column| self.model.get(column).is_some() || self.actual.objects[column].is_implied)
    }

    /// A change that counts on another, which is not going to be made.
    fn first_unsupported(
        &self,
        changes: &[(&'a Difference, Result<Change<'a>, Obstacle>)],
    ) -> Option<(usize, Obstacle)> {
        let planned = || {
            changes
                .iter()
                .enumerate()
                .filter_map(|(index, (difference, change))| Some((index, *difference, change.as_ref().ok()?)))
        };
        let left =
            changes.iter().filter(|(_, change)| change.is_err()).map(|(difference, _)| difference.object.as_str());
        let lacking: Keys<'_> =
            left.filter(|key| key.starts_with("column ") || self.actual.get(key).is_none()).collect();
        let touched: Keys<'_> = planned()
            .flat_map(|(.., change)| change.drops.iter().chain(&change.creates).chain(change.alters.keys()).copied())
            .collect();
        let is_implied =
            |key: &str| self.actual.get(key).or(self.model.get(key)).is_some_and(|object| object.is_implied);
        // What an implied object comes with has the same kind, except for an identity's sequence and a range's functions.
        let sources: Keys<'_> =
            touched.iter().filter(|key| !is_implied(key)).filter_map(|key| key.split(' ').next()).collect();
        planned().find_map(|(index, difference, change)| {
            let key = difference.object.as_str();
            let has_source = match key.split(' ').next().unwrap_or_default() {
                "sequence" | "function" => ["column", "table", "type"].iter().any(|kind| sources.contains(kind)),
                kind => sources.contains(kind) || sources.contains("table"),
            };
            if is_implied(key) && change.alters.is_empty() && !has_source {
                return Some((index, Obstacle::Implied));
            }
            let mut needs =
                change.creates.iter().chain(change.alters.keys()).flat_map(|key| &self.model.objects[*key].needs);
            Some((index, Obstacle::Needs(needs.find(|needed| lacking.contains(needed.as_str()))?.clone())))
        })
    }

    fn statements(&self, all: &Change<'a>) -> Vec<&'a str> {
        let drops = self.actual.in_order(&all.drops).into_iter().rev();
        let drops = drops.filter(|key| !self.actual.goes_with_whole(key, &all.drops));
        let mut sql: Vec<_> = drops.map(|key| self.actual.objects[key].drop_sql.as_str()).collect();
        let mut last = Vec::new();
        for key in self.model.in_order(&all.creates.iter().chain(all.alters.keys()).copied().collect()) {
            let object = &self.model.objects[key];
            if !all.creates.contains(key) {
                sql.extend(&all.alters[key]);
                continue;
            }
            if !self.model.goes_with_whole(key, &all.creates) {
                sql.extend(object.create_sql.as_deref());
                // The statements that make the other kinds say all of their properties.
                if matches!(object.kind.as_str(), "table" | "sequence" | "trigger" | "domain") {
                    let properties = object.properties.iter().filter(|property| property.name != "settings");
                    sql.extend(properties.filter_map(|property| property.set_sql.as_deref()));
                }
            }
            last.extend(object.last_sql.iter().map(String::as_str));
        }
        sql.into_iter().chain(last).filter(|sql| !sql.is_empty()).collect()
    }
}
