//! Matches the source's columns and sequences with the release's.

use super::{Report, Rules, layout::Sequence, plan::Plan};

impl Plan {
    pub(super) fn match_columns(&mut self, rules: &Rules, report: &mut Report) {
        for (from, plan) in self.source.tables.iter().zip(&mut self.tables) {
            let Some(to) = plan.target.map(|at| &self.release.tables[at]) else { continue };
            for column in &from.columns {
                let name = format!("{}.{}", from.name, column.name.as_str());
                match to.column(column.name.as_str()) {
                    _ if rules.exclude.contains(&name) => {}
                    Some(other) if other.generated && column.generated => {}
                    Some(other) if other.generated => {
                        report.warnings.push(format!("the release computes {name}, so the source's values are not copied"));
                    }
                    Some(other) => {
                        if other.kind != column.kind {
                            report.warnings.push(format!("{name} is converted from {} to {}", column.kind, other.kind));
                        }
                        plan.columns.push(column.name.clone());
                    }
                    None if column.generated || rules.by.contains(&column.name) => {}
                    None => report.problems.push(format!(
                        "the release has no column {name}: add it there, or leave its values behind with --exclude {name}"
                    )),
                }
            }
            for column in to.columns.iter().filter(|column| column.required && !column.defaulted && !column.generated) {
                if !plan.columns.contains(&column.name) {
                    report.problems.push(format!(
                        "the release needs a value for {}.{}, and the source gives none: give the column a default",
                        to.name,
                        column.name.as_str()
                    ));
                }
            }
            if plan.columns.is_empty() {
                report.problems.push(format!("no column of {0} would be copied: add --exclude {0}", from.name));
            }
            if to.seeded > 0 {
                report.warnings.push(format!(
                    "the source's rows of {0} replace the {1} that migrations put there; --exclude {0} keeps those instead",
                    to.name, to.seeded
                ));
            }
        }
        for sequence in self.release.sequences.iter().filter(|sequence| sequence.feeds.is_empty()) {
            if let Some(origin) = self.origins(sequence).find(|origin| !origin.readable) {
                let name = &origin.name;
                report.problems.push(format!("the source's login may not read the sequence {name}: grant it SELECT"));
            }
        }
    }

    /// The source's sequences that one of the release's takes over from: that of its name, and those of its columns.
    pub(super) fn origins(&self, sequence: &Sequence) -> impl Iterator<Item = &Sequence> {
        self.source.sequences.iter().filter(move |origin| {
            let same_column = |(table, column): &(usize, _)| {
                sequence.feeds.iter().any(|(other, name)| self.tables[*table].target == Some(*other) && name == column)
            };
            origin.ascending == sequence.ascending
                && (origin.name == sequence.name || origin.feeds.iter().any(same_column))
        })
    }
}
