//! Each runbook is followed on a fleet that has its trouble, with the commands as the manual has them.

mod archives;
mod fleet;
mod people;
mod serving;

use std::{cell::RefCell, collections::BTreeSet};

use tokio::process::Command;

use crate::harness::*;

const MANUAL: &str = include_str!("../../../docs/runbooks.md");

fn squeeze(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// One alert's section. When it is dropped, all of its commands must have been run.
struct Runbook {
    text: String,
    commands: BTreeSet<String>,
    unfollowed: RefCell<BTreeSet<String>>,
    /// What stands for each of the manual's placeholders.
    words: Vec<(&'static str, String)>,
}

impl Runbook {
    fn open(alert: &str) -> Self {
        let section = MANUAL.split_once(&format!("\n### {alert}\n")).unwrap().1.split("\n##").next().unwrap();
        let mut commands = BTreeSet::new();
        for (index, part) in section.split("```").enumerate() {
            match part.split_once('\n').filter(|_| index % 2 == 1) {
                Some(("sql", statement)) => commands.extend([squeeze(statement)]),
                Some((_, lines)) => {
                    commands.extend(lines.lines().map(|line| squeeze(line.split(" #").next().unwrap())))
                }
                None => {
                    let spans = part.split('`').skip(1).step_by(2).map(squeeze);
                    commands.extend(spans.filter(|span| span.starts_with("tenantry ")));
                }
            }
        }
        let words = vec![("SLUG", "acme".into()), ("DIR", "migrations".into())];
        Self { text: squeeze(section), unfollowed: commands.clone().into(), commands, words }
    }

    fn with(mut self, placeholder: &'static str, value: &str) -> Self {
        self.words.insert(0, (placeholder, value.into()));
        self
    }

    /// The first command that starts so.
    #[track_caller]
    fn take(&self, start: &str) -> String {
        let command = self.commands.iter().find(|command| command.starts_with(start));
        let command = command.unwrap_or_else(|| panic!("the runbook has no `{start}`: {:?}", self.commands));
        self.unfollowed.borrow_mut().remove(command);
        self.words.iter().fold(command.clone(), |command, (placeholder, value)| command.replace(placeholder, value))
    }

    /// Runs it in a shell, as an operator would.
    async fn run(&self, world: &World, start: &str) -> Ran {
        self.run_with(world, start, "").await
    }

    /// With more at its end.
    async fn run_with(&self, world: &World, start: &str, more: &str) -> Ran {
        let (tenantry, psql) = (world.command(), world.postgres.binaries.program("psql"));
        let programs = [std::path::Path::new(tenantry.as_std().get_program()), &psql];
        let path: String = programs.iter().map(|program| format!("{}:", program.parent().unwrap().display())).collect();
        let mut shell = Command::new("sh");
        shell.env_clear().envs(tenantry.as_std().get_envs().filter_map(|(name, value)| Some((name, value?))));
        shell.envs(world.server.variables.iter().filter(|(name, _)| name == "TENANTRY_CATALOG_URL").cloned());
        shell.env("PATH", path + &std::env::var("PATH").unwrap()).current_dir(world.home.path());
        Ran::of(shell.args(["-c", &format!("{} {more}", self.take(start))]).stdin(std::process::Stdio::null())).await
    }

    /// Asserts that the runbook has these words, and that the product does say them.
    #[track_caller]
    fn quotes(&self, words: &str, said: &str) {
        assert!(self.text.contains(words), "the runbook does not have `{words}`");
        assert!(said.contains(words), "`{words}` is not in {said}");
    }
}

impl Drop for Runbook {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || self.unfollowed.borrow().is_empty(), "not tried: {:?}", self.unfollowed);
    }
}

#[track_caller]
fn shows(ran: Ran, words: &str) {
    assert!(ran.stdout.contains(words), "expected {words:?}: {ran:#?}");
}

#[test]
fn every_alert_has_a_runbook_and_every_runbook_a_test() {
    let alerts = include_str!("../../../ops/deploy/monitoring/alerts.yaml");
    let alerts: BTreeSet<_> = alerts.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    let runbooks: BTreeSet<_> = MANUAL.lines().filter_map(|line| line.strip_prefix("### ")).collect();
    let tests =
        [include_str!("archives.rs"), include_str!("fleet.rs"), include_str!("people.rs"), include_str!("serving.rs")];
    let opened = tests.iter().flat_map(|source| source.split("Runbook::open(\"").skip(1));
    assert_eq!(alerts, runbooks);
    assert_eq!(opened.filter_map(|rest| rest.split('"').next()).collect::<BTreeSet<_>>(), runbooks);
}
