//! Finds `GRANT`, `REVOKE` and `ALTER DEFAULT PRIVILEGES` statements, including those inside a `DO` block.

use tenantry_tenant_schema::sql::{Statement, statements};

use super::value;

pub(crate) fn is_about_privileges(statement: &Statement<'_>) -> bool {
    statement.starts_with("grant|revoke") || statement.starts_with("alter default privileges")
}

/// The statements about privileges in a `DO` block. `None` if it takes running the block to know which of them run.
///
/// A test of whether a role exists counts as true, since the application's login does.
pub(crate) fn in_block(block: &Statement<'_>) -> Option<Vec<String>> {
    if !block.starts_with("do") {
        return None;
    }
    let bodies = block.positions().filter(|at| !block.has_at(at.wrapping_sub(1), "language"));
    let body = bodies.filter_map(|at| value(block, at)).next()?;
    let mut found = Vec::new();
    let mut open_conditions = Vec::new();
    let mut may_have_left = false;
    for part in statements(&body) {
        let mut at = 0;
        loop {
            let until = |word| (at..part.positions().end).find(|at| part.has_at(*at, word));
            if part.has_at(at, "begin") {
                at += 1;
            } else if part.has_at(at, "else") {
                *open_conditions.last_mut()? = false;
                at += 1;
            } else if part.has_at(at, "if|elsif|elseif") {
                let then = until("then")?;
                let about_roles = (at..then).any(|at| part.has_at(at, "pg_roles|pg_user|pg_authid|to_regrole"));
                let is_first = part.has_at(at, "if") || open_conditions.pop().is_none();
                open_conditions.push(about_roles && is_first && !part.has_at(at + 1, "not"));
                at = then + 1;
            } else if part.has_at(at, "for|foreach|while|loop") {
                open_conditions.push(false);
                at = until("loop")? + 1;
            } else if part.has_at(at, "exception|when|case|<") {
                may_have_left = true;
                at = until("then")? + 1;
            } else {
                break;
            }
        }
        may_have_left |= part.has_at(at, "return|exit");
        if part.has_at(at, "end if|loop") {
            open_conditions.pop();
        }
        let sql = match part.has_at(at, "execute") {
            true if part.positions().end == at + 2 => value(&part, at + 1)?,
            true => return None,
            false if at < part.positions().end => body[part.offset(at)..part.range().end].to_owned(),
            false => continue,
        };
        for statement in statements(&sql).filter(is_about_privileges) {
            if may_have_left || open_conditions.contains(&false) {
                return None;
            }
            found.push(statement.sql().to_owned());
        }
    }
    Some(found)
}
