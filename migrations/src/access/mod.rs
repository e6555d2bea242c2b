//! What a folder's grants and revokes mean for the application's login.
//!
//! A folder names roles that a tenant does not have, and the login starts with privileges on every object. So these
//! statements never run as they are written. They are replayed in order into a [`PrivilegeState`], and each transaction
//! of a file ends by giving the login the privileges that the folder's application role has by then.

mod change;
mod names;
mod roles;
mod rules;
mod state;

use std::collections::{BTreeMap, BTreeSet, HashSet};

use change::{Change, Scope};
use names::{Definition, Kind, Name};
use roles::{PUBLIC, Roles};
pub use rules::Narrowing;
pub(crate) use rules::Rules;
use squawk_syntax::SyntaxKind;
use state::{Location, PrivilegeState};
use tenantry_tenant_schema::sql::{Statement, statements};

use crate::{
    Finding,
    script::{Script, Sql, directives, in_block, is_about_privileges},
    syntax,
    text::newlines,
};

const DECLARE: &str =
    "name the application's role in a line `-- tenantry: application-role NAME` of a file that no tenant has run";

enum Event {
    Change(Change),
    Unreadable,
    Definition(Definition),
    /// The schema in which new objects go.
    Path(Option<String>),
    /// Code runs, which may create anything, or a table gains a partition.
    Code,
    Policy(Policy),
}

struct Policy {
    name: String,
    /// Unknown for `ALTER POLICY`.
    restrictive: Option<bool>,
    roles: Vec<String>,
    /// Where its roles end, from the start of the statement.
    roles_end: usize,
}

/// An event, with its statement's offset and line.
type Located = (usize, u32, Event);

/// One migration of a release, in the parts that [`read`] looks at or fills in.
pub(crate) struct ParsedFile<'a> {
    pub path: &'a str,
    pub sql: &'a str,
    /// For a command: its changes to privileges. Its `sql` is a dump, which describes the earlier files' objects again.
    pub command: Option<String>,
    pub script: &'a mut Script,
    pub access: &'a mut BTreeMap<usize, Rules>,
}

/// Fills in each migration's changes to the application's privileges, and returns what is denied after the last.
pub(crate) fn read(migrations: &mut [ParsedFile<'_>]) -> Narrowing {
    if !migrations.iter().any(|migration| migration.script.has_privileges) {
        return Narrowing::default();
    }
    let mut reader = Reader::default();
    for (index, migration) in migrations.iter_mut().enumerate() {
        reader.read(index, migration);
    }
    let paths: Vec<_> = migrations.iter().map(|migration| migration.path).collect();
    let finding = |location: Location, message: String| Finding::new(paths[location.file], message).at(location.line);
    for (location, message, help) in reader.state.objections() {
        let objections = &mut migrations[location.file].script.objections;
        if objections.iter().all(|other| other.help.as_deref() != Some(help)) {
            objections.push(finding(location, message).help(help));
        }
    }
    reader.state.narrowing(finding)
}

#[derive(Default)]
struct Reader {
    roles: Roles,
    state: PrivilegeState,
    restrictive_policies: HashSet<String>,
}

impl Reader {
    fn read(&mut self, file: usize, ParsedFile { path, sql, command, script, access }: &mut ParsedFile<'_>) {
        let mut events = events(sql, &mut self.roles);
        if let Some(command) = command {
            events.retain(|(.., event)| matches!(event, Event::Policy(_)));
            let changes = self::events(command, &mut self.roles).into_iter().map(|(.., event)| event);
            events.extend([Event::Code].into_iter().chain(changes).map(|event| (sql.len(), 1, event)));
        }
        drop_restated_owners(&mut events, &self.roles);
        self.roles.declare(directives(sql, "application-role"));
        for (.., event) in &events {
            match event {
                Event::Change(change) => self.roles.notice(change),
                Event::Policy(policy) => self.roles.mention(&policy.roles),
                _ => {}
            }
        }
        let application = self.roles.application();
        if !application.is_declared && application.roles != self.state.application.roles {
            let roles: Vec<_> = application.roles.iter().map(String::as_str).collect();
            let message = format!("the application's login takes the privileges of {}", roles.join(" and "));
            script.warnings.push(Finding::new(path, message).help(format!("if that is wrong, {DECLARE}")));
        }
        self.state.start_file(application);

        let commits = script.steps.iter().enumerate().filter(|(_, step)| step.after_commit);
        let commits: Vec<_> = commits.map(|(done, step)| (done, step.offset)).collect();
        let mut commits = commits.into_iter().peekable();
        let mut warned = BTreeSet::new();
        for (offset, line, event) in events {
            while let Some((done, _)) = commits.next_if(|(_, next)| *next <= offset) {
                access.extend(self.state.flush().map(|rules| (done, rules)));
            }
            let finding = |message: String| Finding::new(path, message).at(line);
            let warning = match event {
                Event::Change(change) => {
                    self.state.change(&change, Location { file, line });
                    self.left_out(&change)
                }
                Event::Policy(policy) => self.bind(policy, offset, script, finding),
                Event::Unreadable => {
                    let finding = finding("this statement about privileges cannot be read".into());
                    script.objections.push(finding.help("correct its syntax, or split it if it is very long"));
                    None
                }
                Event::Definition(definition) => {
                    self.state.define(definition);
                    None
                }
                Event::Path(schema) => {
                    self.state.path = schema;
                    None
                }
                Event::Code => {
                    self.state.has_run_code = true;
                    None
                }
            };
            script.warnings.extend(warning.filter(|message| warned.insert(message.clone())).map(finding));
        }
        let done = commits.next().map_or(script.steps.len(), |(done, _)| done);
        access.extend(self.state.flush().map(|rules| (done, rules)));
        script.warnings.extend(self.losses(path, access));
    }

    fn left_out(&self, change: &Change) -> Option<String> {
        let is_other = |role: &&String| *role != PUBLIC && !self.state.application.roles.contains(*role);
        if matches!(change.on, Scope::Other) {
            Some(
                "statements left out: only privileges on tables, sequences, routines and schemas are carried out"
                    .into(),
            )
        } else {
            let role = change.roles.iter().filter(is_other).find(|role| !self.roles.is_owner(role))?;
            Some(format!("the privileges of {role} are left out: it is not taken for the application's role"))
        }
    }

    /// A restrictive policy narrows access, so one for the application's role must apply to the login too. Returns a
    /// warning.
    fn bind(
        &mut self,
        policy: Policy,
        offset: usize,
        script: &mut Script,
        finding: impl Fn(String) -> Finding,
    ) -> Option<String> {
        match policy.restrictive {
            Some(true) => _ = self.restrictive_policies.insert(policy.name.clone()),
            Some(false) => _ = self.restrictive_policies.remove(&policy.name),
            None => {}
        }
        let role = policy.roles.iter().find(|role| self.state.application.roles.contains(*role))?;
        if policy.roles.iter().any(|role| role == PUBLIC) {
            return None;
        }
        if !self.restrictive_policies.contains(&policy.name) {
            return Some(format!("a policy TO {role} shows no rows to the application's login; one TO PUBLIC does"));
        }
        let after = script.steps.partition_point(|step| step.offset <= offset);
        let step = script.steps.get_mut(after.checked_sub(1)?)?;
        if let Sql::Written(range, _) = &step.sql {
            step.sql = Sql::WithApplication(range.clone(), offset + policy.roles_end);
            script.changed_meaning.get_or_insert_with(|| finding("passed over the application's login".into()));
        }
        None
    }

    fn losses(&self, file: &str, access: &BTreeMap<usize, Rules>) -> Option<Finding> {
        let losses: Vec<_> = access.values().flat_map(Rules::losses).collect();
        let more = losses.len().checked_sub(5).filter(|more| *more > 0).map(|more| format!("; and {more} more"));
        let shown = losses[..losses.len().min(5)].join("; ") + &more.unwrap_or_default();
        let role = self.state.application.roles.first();
        let help = format!("to keep that, grant it to {}", role.map_or("a role of any name", String::as_str));
        (!losses.is_empty())
            .then(|| Finding::new(file, format!("the application's login is denied {shown}")).help(help))
    }
}

/// A file's events, without those that are rolled back to a savepoint. Also adds the owners that the file names to
/// `roles`.
fn events(sql: &str, roles: &mut Roles) -> Vec<Located> {
    let mut events = Vec::new();
    let mut line = 1;
    let mut counted = 0;
    // The path before `SET LOCAL`.
    let mut lasting_path = None;
    // Each with the number of events and the path at its time.
    let mut savepoints: Vec<(_, usize, Option<String>)> = Vec::new();
    for statement in statements(sql) {
        line += newlines(&sql[counted..statement.offset(0)]);
        counted = statement.offset(0);
        if statement.starts_with("savepoint|rollback|release") {
            let name = statement.positions().rev().find_map(|at| statement.name(at));
            let latest = savepoints.iter().rposition(|(other, ..)| *other == name);
            match latest {
                _ if statement.starts_with("savepoint") => savepoints.push((name, events.len(), lasting_path.clone())),
                Some(index) if statement.starts_with("release") => savepoints.truncate(index),
                Some(index) => {
                    savepoints.truncate(index + 1);
                    events.truncate(savepoints[index].1);
                    lasting_path.clone_from(&savepoints[index].2);
                }
                None => {}
            }
        }
        let mut push = |event| events.push((counted, line, event));
        let change = |sql: &str| Change::read(sql).map_or(Event::Unreadable, Event::Change);
        if is_about_privileges(&statement) {
            push(change(statement.sql()));
        } else if statement.starts_with("do|call|select") {
            push(Event::Code);
            in_block(&statement).iter().flatten().for_each(|sql| push(change(sql)));
        } else if statement.starts_with("create|alter policy") {
            policy(&statement).map(Event::Policy).into_iter().for_each(&mut push);
        } else if statement.starts_with("create|alter")
            && statement.find("partition of").or_else(|| statement.find("attach partition")).is_some()
        {
            push(Event::Code);
        } else if statement.starts_with("commit|end") {
            push(Event::Path(lasting_path.clone()));
        }
        if let Some(path) = names::path(&statement) {
            if !statement.has_at(1, "local") {
                lasting_path.clone_from(&path);
            }
            push(Event::Path(path));
        }
        Definition::read(&statement).into_iter().map(Event::Definition).for_each(push);
        let owner = statement.starts_with("alter").then(|| statement.find("owner to")).flatten();
        let owner = owner.filter(|at| !statement.has_at(at - 1, "rename|column|constraint|attribute|on"));
        roles.owners.extend(owner.and_then(|at| statement.name(at + 2)).map(String::from));
    }
    events
}

fn policy(statement: &Statement<'_>) -> Option<Policy> {
    let (roles, roles_end) = statement
        .find("to")
        .and_then(|_| {
            syntax::tree(statement.sql(), |root| {
                let list = syntax::find(root, SyntaxKind::POLICY_ROLES)?;
                Some((change::roles(&list), syntax::range(&list).end))
            })
        })
        .unwrap_or_default();
    let table = Name::read(statement, 4, Kind::Table)?.0.name;
    Some(Policy {
        name: format!("{table}.{}", statement.name(2)?),
        restrictive: statement.starts_with("create").then(|| (5..9).any(|at| statement.has_at(at, "as restrictive"))),
        roles,
        roles_end,
    })
}

/// Older dumps start each object's privileges by revoking all from `PUBLIC` and from the owner, and granting all to the
/// owner again. That takes nothing away, except from a routine, which `PUBLIC` could execute.
fn drop_restated_owners(events: &mut Vec<Located>, roles: &Roles) {
    let mut restating = HashSet::new();
    for (index, three) in events.windows(3).enumerate() {
        if let [(.., Event::Change(public)), (.., Event::Change(revoke)), (.., Event::Change(grant))] = three
            && let Scope::Named(names) = &public.on
            && (public.grants, revoke.grants, grant.grants) == (false, false, true)
            && [revoke, grant].iter().all(|change| change.on == public.on && change.privileges == public.privileges)
            && public.roles == [PUBLIC]
            && revoke.roles == grant.roles
            && grant.roles.iter().all(|role| roles.is_owner(role))
        {
            restating.extend(index + usize::from(names.iter().any(|name| name.kind.is_routine()))..index + 3);
        }
    }
    let mut indexes = 0..;
    events.retain(|_| indexes.next().is_some_and(|index| !restating.contains(&index)));
}
