//! Every kind of job that this server can run.

use tenantry_jobs::Definition;

use crate::{adoption, backups, clusters, drift, files, moves, rollouts, run::Run, splits, storage, tenants};

pub static ALL: &[&Definition<Run>] = &[
    &adoption::ADOPT.definition,
    &adoption::CHECK.definition,
    &backups::archives::BASE_BACKUP.definition,
    &backups::archives::PRUNE.definition,
    &backups::archives::STOP.definition,
    &backups::archives::TRIAL.definition,
    &backups::BACK_UP.definition,
    &backups::BACK_UP_CATALOG.definition,
    &backups::ERASE.definition,
    &backups::MARK_PURGED.definition,
    &backups::RECOVER.definition,
    &backups::RESTORE.definition,
    &backups::RESTORE_ROWS.definition,
    &backups::RETIRE.definition,
    &backups::VERIFY.definition,
    &clusters::REMOVE.definition,
    &drift::CHECK_DRIFT.definition,
    &drift::FIX_DRIFT.definition,
    &files::SWEEP.definition,
    &moves::MOVE.definition,
    &moves::MOVE_MANY.definition,
    &moves::TIDY.definition,
    &storage::BUILD_LOBBY.definition,
    &storage::BUILD_SPARE.definition,
    &storage::BUILD_TEMPLATE.definition,
    &storage::DROP_UNUSED.definition,
    &rollouts::REHEARSE.definition,
    &rollouts::ROLL_OUT.definition,
    &splits::SPLIT.definition,
    &tenants::CREATE.definition,
    &tenants::DELETE.definition,
    &tenants::PURGE.definition,
    &tenants::RESUME.definition,
    &tenants::ROTATE_PASSWORDS.definition,
    &tenants::SET_LIMITS.definition,
    &tenants::SUSPEND.definition,
    &tenants::UNDELETE.definition,
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_kinds_share_a_name() {
        let names: std::collections::BTreeSet<_> = ALL.iter().map(|kind| kind.name).collect();
        assert_eq!(names.len(), ALL.len());
    }
}
