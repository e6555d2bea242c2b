//! Gives every column a rule, or says all that stands in the way.

use std::collections::{BTreeMap, HashSet};

use tenantry_tenant_schema::{Ident, literal};

use super::{
    columns::{Column, Link},
    rule::Rule,
};

#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    Has(Rule),
    /// It, or the column that it follows, has been reported.
    Faulty,
}

struct Resolver<'a> {
    columns: &'a [Column],
    links: &'a [Link],
    states: Vec<State>,
    /// The link that gave each column its rule.
    follows: Vec<Option<&'a Link>>,
    /// The first of each column.
    problems: BTreeMap<usize, String>,
    /// The columns that need a rule and have none.
    lacking: Vec<usize>,
}

/// A rule for each column. The error is the message for the operator.
pub(super) fn rules(columns: &[Column], links: &[Link], home: &Ident, is_supabase: bool) -> Result<Vec<Rule>, String> {
    let mut resolver = Resolver {
        columns,
        links,
        states: vec![State::Open; columns.len()],
        follows: vec![None; columns.len()],
        problems: BTreeMap::new(),
        lacking: Vec::new(),
    };
    for (at, column) in columns.iter().enumerate() {
        let own = || Rule::in_comment(column.comment.as_deref().unwrap_or_default());
        match Rule::built_in(column, home, is_supabase).map_or_else(own, |rule| Ok(Some(rule))) {
            Ok(rule) => resolver.states[at] = rule.map_or(State::Open, State::Has),
            Err(problem) => {
                resolver.states[at] = State::Faulty;
                resolver.problems.insert(at, problem);
            }
        }
    }
    resolver.settle();
    resolver.check();
    if resolver.problems.is_empty() {
        Ok((0..columns.len()).filter_map(|at| resolver.rule(at)).collect())
    } else {
        Err(resolver.message())
    }
}

impl Resolver<'_> {
    fn rule(&self, at: usize) -> Option<Rule> {
        if let State::Has(rule) = self.states[at] { Some(rule) } else { None }
    }

    fn is_masked(&self, at: usize) -> bool {
        self.rule(at).is_some_and(|rule| rule != Rule::Keep)
    }

    /// Leaves no column open. Only those that follow no other are reported, since a rule for them does for the rest.
    fn settle(&mut self) {
        let children: HashSet<_> = self.links.iter().map(|link| link.child).collect();
        (0..self.columns.len()).filter(|at| !children.contains(at)).for_each(|at| self.close(at));
        // What is open after spreading refers to itself in a circle.
        for at in 0..self.columns.len() {
            if self.states[at] == State::Open {
                // A parent table comes before a foreign key, whose rule the parent may have replaced with `null`.
                while self.spread(false) || self.spread(true) {}
                self.close(at);
            }
        }
    }

    fn close(&mut self, at: usize) {
        let column = &self.columns[at];
        if self.states[at] != State::Open {
            return;
        }
        self.states[at] = if column.holds_text && column.computed_from.is_none() {
            self.problems.insert(at, format!("({}) has no rule", column.type_name));
            self.lacking.push(at);
            State::Faulty
        } else {
            State::Has(Rule::Keep)
        };
    }

    fn spread(&mut self, foreign_keys: bool) -> bool {
        let mut has_spread = false;
        for link in self.links.iter().filter(|link| link.is_foreign_key == foreign_keys) {
            if self.states[link.child] == State::Open && self.states[link.parent] != State::Open {
                self.states[link.child] = match self.states[link.parent] {
                    State::Has(Rule::NoRows) => State::Has(Rule::Null),
                    state => state,
                };
                self.follows[link.child] = Some(link);
                has_spread = true;
            }
        }
        has_spread
    }

    fn check(&mut self) {
        let of_links = self.links.iter().filter_map(|link| Some((link.child, self.conflict(link)?)));
        let of_columns = (0..self.columns.len()).filter_map(|at| Some((at, self.misfit(at)?)));
        for (at, problem) in of_links.chain(of_columns).collect::<Vec<_>>() {
            self.problems.entry(at).or_insert(problem);
        }
    }

    fn conflict(&self, link: &Link) -> Option<String> {
        let (child, parent) = (self.rule(link.child)?, self.rule(link.parent)?);
        let other = &self.columns[link.parent].shown;
        if !link.is_foreign_key {
            return (child != parent).then(|| format!("has {child}, but inherits from {other}, which has {parent}"));
        }
        let ends = [link.child, link.parent].map(|at| (at, self.columns[at].computed_from.as_ref()));
        let changes = |(at, inputs): &(usize, Option<&Vec<usize>>)| match inputs {
            Some(inputs) => inputs.iter().any(|input| self.is_masked(*input)),
            None => self.is_masked(*at),
        };
        match (child, parent) {
            (Rule::NoRows | Rule::Null, _) => None,
            (_, Rule::NoRows) => Some(format!("has {child}, but refers to {other}, whose rows are left out")),
            _ if ends.iter().any(|(_, inputs)| inputs.is_some()) && ends.iter().any(changes) => {
                Some(format!("refers to {other}, and would no longer match it, since one of the two is generated"))
            }
            _ => (child != parent).then(|| format!("has {child}, but refers to {other}, which has {parent}")),
        }
    }

    fn misfit(&self, at: usize) -> Option<String> {
        let (column, rule) = (&self.columns[at], self.rule(at)?);
        let reason = match &column.computed_from {
            None => rule.misfit(column)?,
            Some(_) if matches!(rule, Rule::Keep | Rule::NoRows) => return None,
            // It is computed again in the copy, so it is masked only as far as its inputs are.
            Some(inputs) => {
                let input = inputs.iter().find(|input| self.rule(**input) == Some(Rule::Keep))?;
                format!("it is generated from {}, which is kept", self.columns[*input].shown)
            }
        };
        let Some(link) = self.follows[at] else { return Some(format!("cannot have {rule}: {reason}")) };
        let other = &self.columns[link.parent].shown;
        if !link.is_foreign_key && self.misfit(link.parent).is_some() {
            None
        } else if self.rule(link.parent) == Some(Rule::NoRows) {
            Some(format!("refers to {other}, whose rows are left out, and cannot be null: {reason}"))
        } else {
            Some(format!("follows {other}, but cannot have {rule}: {reason}"))
        }
    }

    fn message(mut self) -> String {
        let mut text = "the tenant cannot be masked:".to_owned();
        text.extend(self.problems.iter().map(|(at, problem)| format!("\n- {} {problem}", self.columns[*at].shown)));
        text += "\nGive each one rule that fits, in a migration: `@mask` with email, name, text, null or keep.";
        self.lacking.sort_unstable();
        text.extend(self.lacking.iter().map(|at| {
            let column = &self.columns[*at];
            let comment = column.comment.as_ref().map(|comment| format!("{comment} ")).unwrap_or_default();
            format!("\nCOMMENT ON COLUMN {} IS {};", column.shown, literal(&(comment + &Rule::suggested(column).tag())))
        }));
        text
    }
}
