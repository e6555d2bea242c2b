//! The login of one run of a migration command. It becomes the owner, and exists only while the command runs.
//!
//! The owner's own login would not do: a suspension disables it, its password would outlive the run, and a command that
//! has lost its command line could go on connecting beside the next one.

use std::time::Duration;

use super::{has_any_role, join_roles, run_contended, run_with_passwords};
use crate::{Cluster, Error, Ident, Placement, Secret, literal};

impl Cluster {
    /// Replaces any earlier such login, whose sessions it ends. The settings are the role's, so they bind every driver.
    pub async fn open_command_login(
        &self,
        placement: &Placement,
        password: &Secret,
        lock_timeout: Duration,
    ) -> Result<(), Error> {
        let (role, owner) = (placement.command_login(), placement.owner());
        let mut admin = self.admin().await?;
        if has_any_role(&admin, std::slice::from_ref(&role)).await? {
            drop(admin);
            self.close_command_login(placement).await?;
            admin = self.admin().await?;
        }
        // With `row_security` off, a backfill cannot silently miss rows.
        let sql = format!(
            "CREATE ROLE {role} LOGIN PASSWORD {}; GRANT {owner} TO {role}; {}
             ALTER ROLE {role} SET role = {}; ALTER ROLE {role} SET search_path = {};
             ALTER ROLE {role} SET lock_timeout = {}; ALTER ROLE {role} SET row_security = off;",
            literal(&password.scram_verifier()),
            join_roles(&role.to_string()),
            literal(owner.as_str()),
            placement.search_path(),
            lock_timeout.as_millis()
        );
        run_with_passwords(&admin, &sql, &[password]).await
    }

    /// When it returns, the command can commit nothing more.
    pub async fn close_command_login(&self, placement: &Placement) -> Result<(), Error> {
        let roles: [Ident; 1] = [placement.command_login()];
        let admin = self.admin().await?;
        if !super::drop::close(&admin, &roles).await? {
            return Ok(());
        }
        match admin.batch_execute(&format!("DROP ROLE IF EXISTS {}", roles[0])).await.map_err(Error::from) {
            // The command has made something under the login's own name, after `SET ROLE NONE`.
            Err(error) if error.code().is_some_and(|code| code.code() == "2BP01") => {
                drop(admin);
                let reassign = format!("REASSIGN OWNED BY {} TO {}", roles[0], placement.owner());
                run_contended(&*self.admin_in(placement.database()).await?, &reassign).await?;
                self.drop_all(None, &roles).await
            }
            result => result,
        }
    }
}
