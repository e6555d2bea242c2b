//! Which role has which privilege, after the statements of a folder that have been read so far.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    DECLARE,
    change::{Change, Privilege, Scope},
    names::{Definition, Kind, Name},
    roles::{Application, PUBLIC},
    rules::{Narrowing, Rule, Rules},
};
use crate::Finding;

/// A file's index in the release, and a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Location {
    pub file: usize,
    pub line: u32,
}

/// For each role, whether the last statement about one privilege was a grant, and where that statement is.
type Holders = BTreeMap<String, (bool, Location)>;

impl Application {
    fn last_change(&self, holders: &Holders, grants: bool) -> Option<Location> {
        let of_ours = holders.iter().filter(|(role, _)| self.roles.contains(*role));
        of_ours.filter(|(_, said)| said.0 == grants).map(|(_, said)| said.1).max()
    }

    /// Whether the login has the privilege, and why. `None` if no statement bears on it.
    fn effective(&self, holders: &Holders) -> Option<(bool, Location)> {
        let said = |grants| Some((grants, self.last_change(holders, grants)?));
        // Unless the application's role is declared, a revoke from any candidate counts.
        said(self.is_declared).or_else(|| said(!self.is_declared)).or_else(|| holders.get(PUBLIC).copied())
    }

    /// The statement after which the candidates for the application's role differ in this privilege.
    fn ambiguity(&self, holders: &Holders) -> Option<Location> {
        let granted = self.last_change(holders, true).filter(|_| !self.is_declared)?;
        let some_lack_it = self.active.iter().any(|role| !holders.contains_key(role));
        let from_public = holders.get(PUBLIC).filter(|said| !said.0 && some_lack_it).map(|said| said.1);
        Some(self.last_change(holders, false).or(from_public)?.max(granted))
    }
}

/// The privileges on one object, and on its columns.
#[derive(Clone, Default)]
struct Acl {
    holders: BTreeMap<(Privilege, Option<String>), Holders>,
    /// The privileges to set at the next commit, and whether that may give one back.
    due: BTreeMap<Privilege, bool>,
}

impl Acl {
    fn change(&mut self, kind: Kind, change: &Change, location: Location, application: &Application) {
        let matters = change.roles.iter().any(|role| role == PUBLIC || application.roles.contains(role));
        for key in change.privileges.iter().filter(|key| Privilege::of(kind).contains(&key.0)) {
            if !change.grants && key.1.is_none() {
                let columns = self.holders.iter_mut().filter(|(other, _)| other.0 == key.0);
                columns.for_each(|(_, holders)| holders.retain(|role, _| !change.roles.contains(role)));
            }
            let holders = self.holders.entry(key.clone()).or_default();
            if change.grants && change.roles.iter().any(|role| role == PUBLIC) {
                holders.retain(|_, said| said.0);
            }
            holders.extend(change.roles.iter().map(|role| (role.clone(), (change.grants, location))));
            if matters {
                *self.due.entry(key.0).or_default() |= change.grants;
            }
        }
    }

    /// Where the login loses the privilege on the whole object.
    fn denial(&self, privilege: Privilege, application: &Application) -> Option<Location> {
        let (granted, location) = application.effective(self.holders.get(&(privilege, None))?)?;
        (!granted).then_some(location)
    }

    fn columns(&self, privilege: Privilege, application: &Application) -> Vec<(Privilege, String)> {
        let granted = |holders| application.effective(holders).is_some_and(|effective| effective.0);
        let columns = self.holders.iter().filter(|(key, holders)| key.0 == privilege && granted(holders));
        columns.filter_map(|(key, _)| Some((privilege, key.1.clone()?))).collect()
    }

    fn fill(&self, mut rule: Rule, due: &BTreeMap<Privilege, bool>, application: &Application) -> Rule {
        for (&privilege, &may_grant) in due {
            if self.denial(privilege, application).is_some() {
                rule.revoked.push(privilege);
                rule.columns.extend(self.columns(privilege, application));
            } else if may_grant {
                rule.granted.push(privilege);
            }
        }
        rule
    }

    fn take(&mut self, rule: Rule, application: &Application) -> Rule {
        let due = std::mem::take(&mut self.due);
        self.fill(rule, &due, application)
    }
}

fn every_privilege(kind: Kind) -> BTreeMap<Privilege, bool> {
    Privilege::of(kind).iter().map(|privilege| (*privilege, false)).collect()
}

/// For a kind of object in one schema, or in the schemas that have no entry.
#[derive(Default)]
struct BySchema(BTreeMap<(Kind, Option<String>), Acl>);

impl BySchema {
    fn get(&self, kind: Kind, schema: &str) -> Acl {
        let acl = self.0.get(&(kind, Some(schema.to_owned()))).or_else(|| self.0.get(&(kind, None)));
        Acl { due: BTreeMap::new(), ..acl.cloned().unwrap_or_default() }
    }

    /// With no `schemas`, all of them.
    fn each(&mut self, kind: Kind, schemas: &[String]) -> Vec<&mut Acl> {
        self.0.entry((kind, None)).or_default();
        for schema in schemas {
            let general = self.get(kind, schema);
            self.0.entry((kind, Some(schema.clone()))).or_insert(general);
        }
        let is_meant =
            |schema: &Option<String>| schemas.is_empty() || schemas.iter().any(|one| Some(one) == schema.as_ref());
        self.0.iter_mut().filter(|(key, _)| key.0 == kind && is_meant(&key.1)).map(|(_, acl)| acl).collect()
    }
}

struct Object {
    kind: Kind,
    arguments: Option<Vec<String>>,
    acl: Acl,
    /// Where a grant or a revoke first named it, if no statement was seen to create it.
    named_at: Option<Location>,
}

impl Object {
    fn is(&self, name: &Name) -> bool {
        self.kind.is_routine() == name.kind.is_routine()
            && (self.arguments.is_none() || name.arguments.is_none() || self.arguments == name.arguments)
    }

    fn rule(&self, (schema, name): &Key) -> Rule {
        Rule {
            name: Some(name.clone()),
            arguments: self.arguments.clone(),
            ..Rule::new(self.kind, Some(schema.clone()))
        }
    }
}

/// A schema and a name. The tenant's schema is `public`, and a schema's own schema is the empty text.
type Key = (String, String);

#[derive(Default)]
pub(super) struct PrivilegeState {
    pub application: Application,
    pub path: Option<String>,
    pub has_run_code: bool,
    has_new_tables: bool,
    /// The login has been denied something. Until then it has all that a grant could give it.
    narrows: bool,
    objects: BTreeMap<Key, Vec<Object>>,
    /// Default privileges.
    defaults: BySchema,
    /// What holds for the objects that no statement names, such as a `serial` column's sequence.
    unnamed: BySchema,
}

impl PrivilegeState {
    /// Starts a file, which may change which role is taken for the application's.
    pub(super) fn start_file(&mut self, application: Application) {
        let former = std::mem::replace(&mut self.application, application);
        self.path = None;
        if (&former.roles, former.is_declared) == (&self.application.roles, self.application.is_declared) {
            return;
        }
        for acl in self.objects.values_mut().flatten().map(|object| &mut object.acl).chain(self.unnamed.0.values_mut())
        {
            let effective =
                |application: &Application, holders| application.effective(holders).map(|effective| effective.0);
            let changed = acl
                .holders
                .iter()
                .filter(|(_, holders)| effective(&former, holders) != effective(&self.application, holders));
            acl.due.extend(changed.map(|(key, _)| (key.0, true)));
        }
    }

    fn key(&self, name: &Name, is_new: bool) -> Key {
        let of = |schema: &str| (schema.to_owned(), name.name.clone());
        match (&name.schema, &self.path) {
            _ if name.kind == Kind::Schema => of(""),
            (Some(schema), _) => of(schema),
            (None, Some(first)) if is_new || self.objects.contains_key(&of(first)) => of(first),
            (None, Some(first)) if !self.objects.contains_key(&of("public")) => of(first),
            (None, _) => of("public"),
        }
    }

    pub(super) fn change(&mut self, change: &Change, location: Location) {
        match &change.on {
            // Without its own schema the login could do nothing, and dumps routinely revoke it.
            Scope::Named(names) => names
                .iter()
                .filter(|name| (name.kind, name.name.as_str()) != (Kind::Schema, "public"))
                .for_each(|name| self.change_named(name, change, location)),
            Scope::Present(kinds, schemas) => {
                let present = self.objects.iter_mut().filter(|(key, _)| schemas.contains(&key.0));
                for object in present.flat_map(|(_, objects)| objects).filter(|object| kinds.contains(&object.kind)) {
                    object.acl.change(object.kind, change, location, &self.application);
                }
                for &kind in *kinds {
                    for acl in self.unnamed.each(kind, schemas) {
                        acl.change(kind, change, location, &self.application);
                    }
                }
            }
            Scope::Future(kinds, schemas) => {
                for &kind in *kinds {
                    let unnamed = if change.grants { self.unnamed.each(kind, schemas) } else { Vec::new() };
                    for acl in self.defaults.each(kind, schemas).into_iter().chain(unnamed) {
                        let due = std::mem::take(&mut acl.due);
                        acl.change(kind, change, location, &self.application);
                        acl.due = due;
                    }
                }
            }
            Scope::Other => {}
        }
    }

    fn change_named(&mut self, name: &Name, change: &Change, location: Location) {
        let key = self.key(name, false);
        // `ON TABLE` is also written for sequences.
        let kind = if name.kind == Kind::Table && name.name.ends_with("_seq") { Kind::Sequence } else { name.kind };
        let acl = self.unnamed.get(kind, &key.0);
        let objects = self.objects.entry(key).or_default();
        if !objects.iter().any(|object| object.is(name)) {
            let acl = Acl { due: every_privilege(kind), ..acl };
            objects.push(Object { kind, arguments: name.arguments.clone(), acl, named_at: Some(location) });
        }
        for object in objects.iter_mut().filter(|object| object.is(name)) {
            object.acl.change(object.kind, change, location, &self.application);
        }
    }

    fn remove(&mut self, key: &Key, name: &Name) -> Vec<Object> {
        let objects = self.objects.remove(key).unwrap_or_default();
        let (removed, others): (_, Vec<_>) = objects.into_iter().partition(|object| object.is(name));
        self.objects.extend((!others.is_empty()).then(|| (key.clone(), others)));
        removed
    }

    pub(super) fn define(&mut self, definition: Definition) {
        match definition {
            Definition::Create { name, .. } if (name.kind, name.name.as_str()) == (Kind::Schema, "public") => {}
            Definition::Create { name, keeps } => {
                let key = self.key(&name, true);
                let kind = name.kind;
                let mut objects = self.remove(&key, &name);
                if objects.is_empty() || !keeps {
                    let acl = self.defaults.get(kind, &key.0);
                    objects = vec![Object { kind, arguments: name.arguments, acl, named_at: None }];
                }
                // Also one that should exist: a `CASCADE` may have dropped it unseen.
                for object in &mut objects {
                    object.acl.due = every_privilege(kind).into_iter().chain(object.acl.due.clone()).collect();
                }
                self.objects.entry(key).or_default().extend(objects);
                self.has_new_tables |= kind == Kind::Table;
            }
            Definition::Drop(name) => {
                self.remove(&self.key(&name, false), &name);
                if name.kind == Kind::Schema {
                    self.objects.retain(|key, _| key.0 != name.name);
                }
            }
            Definition::Rename(name, new) => {
                let key = self.key(&name, false);
                self.transfer(&key, &name, (key.0.clone(), new.clone()));
                if name.kind == Kind::Schema {
                    let follow = |(key, objects): (Key, _)| {
                        (if key.0 == name.name { (new.clone(), key.1) } else { key }, objects)
                    };
                    self.objects = std::mem::take(&mut self.objects).into_iter().map(follow).collect();
                }
            }
            Definition::Move(name, schema) => {
                self.transfer(&self.key(&name, false), &name, (schema, name.name.clone()))
            }
            Definition::RenameColumn(name, old, new) => {
                let key = self.key(&name, false);
                for Object { acl, .. } in self.objects.get_mut(&key).into_iter().flatten() {
                    let follow = |column: String| if column == old { new.clone() } else { column };
                    let holders = std::mem::take(&mut acl.holders).into_iter();
                    acl.holders = holders.map(|(key, holders)| ((key.0, key.1.map(follow)), holders)).collect();
                }
            }
            Definition::RenameType(old, new) => {
                let routines = self.objects.values_mut().flatten().filter_map(|object| object.arguments.as_mut());
                for argument in routines.flatten().filter(|argument| argument.trim_end_matches("[]") == old) {
                    argument.replace_range(..old.len(), &new);
                }
            }
        }
    }

    fn transfer(&mut self, from: &Key, name: &Name, to: Key) {
        let objects = self.remove(from, name);
        self.remove(&to, name);
        self.objects.entry(to).or_default().extend(objects);
    }

    /// What is to be set for the statements since the last call, if anything.
    pub(super) fn flush(&mut self) -> Option<Rules> {
        let application = &self.application;
        let has_run_code = std::mem::take(&mut self.has_run_code);
        let has_new_tables = std::mem::take(&mut self.has_new_tables);
        let mut rules = Vec::new();
        for ((kind, schema), acl) in self.unnamed.0.iter_mut().filter(|(key, _)| key.1.is_some()) {
            rules.push(acl.take(Rule::new(*kind, schema.clone()), application));
        }
        for ((kind, schema), acl) in &self.defaults.0 {
            if has_run_code || (has_new_tables && *kind == Kind::Sequence) {
                let rule = Rule { only_new: true, ..Rule::new(*kind, schema.clone()) };
                rules.push(acl.fill(rule, &every_privilege(*kind), application));
            }
        }
        // An empty rule is kept where it exempts its objects from a wider rule.
        let kinds: BTreeSet<_> = rules.iter().filter(|rule| !rule.is_empty()).map(|rule| rule.kind).collect();
        rules.retain(|rule| kinds.contains(&rule.kind));
        for (key, objects) in &mut self.objects {
            for object in objects.iter_mut().filter(|object| !object.acl.due.is_empty() || kinds.contains(&object.kind))
            {
                let rule = object.acl.take(object.rule(key), application);
                rules.extend((!rule.is_empty() || kinds.contains(&object.kind)).then_some(rule));
            }
        }
        self.narrows |= rules.iter().any(|rule| !rule.revoked.is_empty());
        // Even with no rule, new partitions are brought in line with their tables.
        (self.narrows && (!rules.is_empty() || has_run_code)).then_some(Rules(rules))
    }

    fn all_objects(&self) -> impl Iterator<Item = (&Key, &Object)> {
        self.objects.iter().flat_map(|(key, objects)| objects.iter().map(move |object| (key, object)))
    }

    /// Revokes that cannot take effect as things stand, each with the message and the help.
    pub(super) fn objections(&self) -> Vec<(Location, String, &'static str)> {
        let application = &self.application;
        let mut found = Vec::new();
        for ((_, name), object) in self.all_objects() {
            for ((privilege, column), holders) in &object.acl.holders {
                let word = privilege.word();
                if let Some(location) = application.ambiguity(holders) {
                    let roles = application.roles.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
                    let message = format!(
                        "of the roles {roles}, only some have {word} on {name}, and any may be the application's"
                    );
                    found.push((location, message, DECLARE));
                }
                let on_table =
                    object.acl.holders.get(&(*privilege, None)).and_then(|holders| application.effective(holders));
                if let (Some(column), Some((false, location)), None) =
                    (column, application.effective(holders), on_table)
                {
                    let message = format!(
                        "revoking {word} on {column} does nothing while the application has it on all of {name}"
                    );
                    found.push((location, message, "revoke it on the table, and grant it on the other columns"));
                }
            }
        }
        found
    }

    pub(super) fn narrowing(&self, finding: impl Fn(Location, String) -> Finding) -> Narrowing {
        let mut narrowing = Narrowing::default();
        for (key, object) in self.all_objects().filter(|_| self.narrows) {
            let name = &key.1;
            let due = every_privilege(object.kind);
            let rule = object.acl.fill(object.rule(key), &due, &self.application);
            if let Some(location) =
                due.keys().filter_map(|privilege| object.acl.denial(*privilege, &self.application)).max()
            {
                narrowing.denied.push((
                    rule,
                    finding(location, format!("the application's login still has what this revokes on {name}")),
                ));
            }
            if let Some(location) = object.named_at {
                let arguments = object.arguments.as_ref().map(|types| format!("({})", types.join(", ")));
                let message = format!("{name}{} does not exist", arguments.unwrap_or_default());
                narrowing.assumed.push((object.rule(key), finding(location, message)));
            }
        }
        narrowing
    }
}
