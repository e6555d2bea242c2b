//! What has happened in a run, and what was wrong.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt::Display,
    time::{SystemTime, UNIX_EPOCH},
};

#[derive(Default)]
pub struct Report {
    counts: RefCell<BTreeMap<String, usize>>,
    findings: RefCell<Vec<String>>,
}

impl Report {
    /// In UTC, like the servers' logs.
    pub fn log(&self, line: impl Display) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
        let (seconds, milliseconds) = (now.as_secs(), now.subsec_millis());
        eprintln!("{:02}:{:02}:{:02}.{milliseconds:03} {line}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    }

    pub fn count(&self, what: impl Into<String>) {
        self.add(what, 1);
    }

    pub fn add(&self, what: impl Into<String>, number: usize) {
        *self.counts.borrow_mut().entry(what.into()).or_default() += number;
    }

    /// Keeps a run from passing by doing nothing.
    pub fn require(&self, what: &str, least: usize) {
        let count = self.counts.borrow().get(what).copied().unwrap_or(0);
        if count < least {
            self.find(format!("only {count} of \"{what}\", and there should be {least}"));
        }
    }

    /// The run goes on, and fails at its end.
    pub fn find(&self, finding: String) {
        self.log(format_args!("FOUND: {finding}"));
        self.findings.borrow_mut().push(finding);
    }

    pub fn conclude(&self) {
        for (what, count) in self.counts.borrow().iter() {
            eprintln!("{count:>8}  {what}");
        }
        let findings = self.findings.borrow();
        assert!(findings.is_empty(), "{} findings:\n{}", findings.len(), findings[..findings.len().min(40)].join("\n"));
    }
}
