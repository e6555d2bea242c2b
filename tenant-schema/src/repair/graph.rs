//! What depends on each object, and an order in which objects can be made.

use std::collections::{BTreeMap, BTreeSet};

use super::objects::{Object, Objects};

pub(super) type Keys<'a> = BTreeSet<&'a str>;

pub(super) struct Graph<'a> {
    pub objects: &'a BTreeMap<String, Object>,
    dependents: BTreeMap<&'a str, Vec<(&'a str, &'a Object)>>,
}

impl<'a> Graph<'a> {
    pub(super) fn of(Objects(objects): &'a Objects) -> Self {
        let mut dependents = BTreeMap::<_, Vec<_>>::new();
        for (key, object) in objects {
            object
                .needs
                .iter()
                .for_each(|needed| dependents.entry(needed.as_str()).or_default().push((key.as_str(), object)));
        }
        Self { objects, dependents }
    }

    pub(super) fn get(&self, key: &str) -> Option<&'a Object> {
        self.objects.get(key)
    }

    pub(super) fn dependents(&self, key: &str) -> &[(&'a str, &'a Object)] {
        self.dependents.get(key).map_or(&[], Vec::as_slice)
    }

    pub(super) fn parts(&self, key: &'a str) -> impl Iterator<Item = (&'a str, &'a Object)> {
        self.dependents(key).iter().copied().filter(move |(_, object)| object.part_of.as_deref() == Some(key))
    }

    pub(super) fn with_parts(&self, key: &'a str) -> Vec<&'a str> {
        std::iter::once(key).chain(self.parts(key).flat_map(|(part, _)| self.with_parts(part))).collect()
    }

    /// Whether the statement that makes or drops its table, or its column, deals with it too.
    pub(super) fn goes_with_whole(&self, key: &str, among: &Keys<'_>) -> bool {
        let object = &self.objects[key];
        let whole = object.part_of.as_deref().filter(|whole| among.contains(whole));
        match object.kind.as_str() {
            _ if object.is_implied => true,
            "column" => whole.is_some(),
            "default" => whole.is_some_and(|column| !self.goes_with_whole(column, among)),
            _ => false,
        }
    }

    /// Each after what it needs.
    pub(super) fn in_order(&self, keys: &Keys<'a>) -> Vec<&'a str> {
        let (mut seen, mut order) = (Keys::new(), Vec::new());
        // Not by recursion: a tenant can make a chain of views of any length.
        let mut stack: Vec<_> = keys.iter().rev().map(|key| (*key, false)).collect();
        while let Some((key, is_ready)) = stack.pop() {
            if is_ready {
                order.extend(keys.get(key));
            } else if seen.insert(key) {
                stack.push((key, true));
                let inline = self.parts(key).filter(|(part, _)| keys.contains(key) && self.goes_with_whole(part, keys));
                let needs = inline.flat_map(|(_, part)| &part.needs).chain(&self.objects[key].needs);
                stack.extend(needs.map(|needed| (needed.as_str(), false)));
            }
        }
        order
    }
}
