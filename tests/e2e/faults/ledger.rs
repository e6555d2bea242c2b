//! What each tenant and each backup must hold, going only by what clients were told.

use std::{
    cell::{RefCell, RefMut},
    collections::{BTreeMap, HashSet},
};

/// A note is `SLUG:NUMBER`, after the tenant that it was sent to.
#[derive(Clone, Default)]
pub struct Contents {
    /// The notes that were acknowledged.
    pub required: Vec<String>,
    /// How many notes had been sent, to this tenant and to those that it is a copy of. One with no answer may be there.
    pub sent: BTreeMap<String, usize>,
}

impl Contents {
    pub fn next_note(&mut self, slug: &str) -> String {
        let sent = self.sent.entry(slug.to_owned()).or_default();
        *sent += 1;
        format!("{slug}:{sent}")
    }

    pub fn may_hold(&self, note: &str) -> bool {
        let was_sent = |(slug, number): (&str, &str)| Some(number.parse::<usize>().ok()? <= *self.sent.get(slug)?);
        note.split_once(':').and_then(was_sent).unwrap_or(false)
    }

    /// All that is wrong with storage that has these notes.
    pub fn judge(&self, notes: &[&str]) -> Vec<String> {
        let mut seen = HashSet::new();
        let doubled: Vec<_> = notes.iter().copied().filter(|note| !seen.insert(*note)).collect();
        let lost = self.required.iter().map(String::as_str).filter(|note| !seen.contains(note)).collect();
        let foreign = notes.iter().copied().filter(|note| !self.may_hold(note)).collect();
        let describe =
            |(what, notes): (&str, Vec<&str>)| Some(format!("{} {what}, such as {}", notes.len(), notes.first()?));
        [("acknowledged notes are lost", lost), ("notes are doubled", doubled), ("notes are not its own", foreign)]
            .into_iter()
            .filter_map(describe)
            .collect()
    }
}

pub struct Backup {
    pub id: String,
    pub slug: String,
    pub contents: Contents,
}

#[derive(Default)]
pub struct Ledger {
    /// By slug. Purged tenants stay.
    pub tenants: RefCell<BTreeMap<String, Contents>>,
    /// Those that were asked for, oldest first.
    pub backups: RefCell<Vec<Backup>>,
}

impl Ledger {
    pub fn tenant(&self, slug: &str) -> RefMut<'_, Contents> {
        RefMut::map(self.tenants.borrow_mut(), |tenants| tenants.entry(slug.to_owned()).or_default())
    }
}

#[test]
fn a_lost_a_doubled_and_a_foreign_note_are_each_noticed() {
    let mut contents = Contents::default();
    let (acknowledged, unanswered) = (contents.next_note("acme"), contents.next_note("acme"));
    contents.required.push(acknowledged);
    assert!(contents.judge(&["acme:1"]).is_empty() && contents.judge(&["acme:1", &unanswered]).is_empty());
    assert_eq!(
        contents.judge(&["acme:2", "acme:2", "globex:1", "acme:3"]),
        [
            "1 acknowledged notes are lost, such as acme:1",
            "1 notes are doubled, such as acme:2",
            "2 notes are not its own, such as globex:1"
        ]
    );
}
