//! Has a migrated catalog plan a statement, without running it.

use serde_json::Value;
use tenantry_tenant_schema::{Session, explain};
use tokio_postgres::{
    Error, SimpleQueryMessage,
    error::{ErrorPosition, SqlState},
};

use crate::harness::{Admin, Setup, World, column};

/// sqlx sends the type of each parameter, and PostgreSQL cannot always infer it: `now() - $1`. Then these are tried.
const TYPES: [&str; 10] =
    ["interval", "text", "uuid", "bigint", "boolean", "text[]", "uuid[]", "jsonb", "timestamptz", "integer"];
const MAX_TRIES: usize = 2000;

/// These have no plan, and change no row. They are run, and rolled back.
const COMMANDS: [&str; 9] = ["BEGIN", "COMMIT", "LISTEN", "LOCK", "NOTIFY", "RESET", "ROLLBACK", "SET", "SHOW"];

pub struct Catalog {
    pub session: Session,
    _world: World,
}

impl Catalog {
    pub async fn on(major: u32) -> Self {
        let world = Setup::on(major, Admin::Plain).empty().await;
        let session = world.postgres.superuser("catalog").await;
        // Otherwise the nulls that stand for the parameters would cut branches out of the plan.
        session.batch_execute("SET plan_cache_mode = force_generic_plan; SET jit = off").await.unwrap();
        Self { session, _world: world }
    }

    pub async fn tables(&self) -> Vec<String> {
        let sql = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename <> '_sqlx_migrations' ORDER BY 1";
        column(&self.session, sql).await
    }

    /// The plan as JSON, or why there is none.
    pub async fn plan(&self, sql: &str) -> Result<Value, String> {
        if COMMANDS.contains(&sql.split_whitespace().next().unwrap_or_default()) {
            let result = self.session.batch_execute(&format!("BEGIN; {sql}")).await;
            self.session.batch_execute("ROLLBACK").await.unwrap();
            return result.map(|()| Value::Null).map_err(|error| explain(&error));
        }
        let count = (1..).take_while(|number| sql.contains(&format!("${number}"))).count();
        self.prepare(sql, count).await?;
        let explained =
            self.session.simple_query(&format!("EXPLAIN (FORMAT JSON) EXECUTE s {}", list(&vec!["NULL"; count]))).await;
        self.session.batch_execute("DEALLOCATE s").await.unwrap();
        let plan = explained.map_err(|error| explain(&error))?.into_iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => serde_json::from_str(row.get(0)?).ok(),
            _ => None,
        });
        Ok(plan.unwrap())
    }

    /// Prepares it as `s`. Gives one more parameter a type at a time, and goes on from the try that has come furthest.
    async fn prepare(&self, sql: &str, count: usize) -> Result<(), String> {
        // The padding keeps the positions of errors comparable.
        let attempt =
            async |types: &[&str]| self.session.batch_execute(&format!("PREPARE s {:500} AS {sql}", list(types))).await;
        let unknown = vec!["unknown"; count];
        let Err(first) = attempt(&unknown).await else { return Ok(()) };
        let (mut open, mut tries) = (vec![(progress(&first).ok_or_else(|| explain(&first))?, unknown)], 0);
        while let Some((before, types)) = open.pop().filter(|_| tries < MAX_TRIES) {
            for index in (0..count).filter(|index| types[*index] == "unknown") {
                for name in TYPES {
                    let mut types = types.clone();
                    types[index] = name;
                    tries += 1;
                    let Err(error) = attempt(&types).await else { return Ok(()) };
                    let now = progress(&error).ok_or_else(|| explain(&error))?;
                    if now != before {
                        open.push((now, types));
                    }
                }
            }
            open.sort();
        }
        Err(format!("{}; if that is about a parameter, cast it", explain(&first)))
    }
}

fn list(items: &[&str]) -> String {
    if items.is_empty() { String::new() } else { format!("({})", items.join(", ")) }
}

/// How far PostgreSQL has come, if other types for the parameters might take it further.
fn progress(error: &Error) -> Option<(u32, String)> {
    let error = error.as_db_error()?;
    let about_types = [
        SqlState::AMBIGUOUS_FUNCTION,
        SqlState::AMBIGUOUS_PARAMETER,
        SqlState::CANNOT_COERCE,
        SqlState::DATATYPE_MISMATCH,
        SqlState::INDETERMINATE_DATATYPE,
        SqlState::UNDEFINED_FUNCTION,
        SqlState::UNDEFINED_OBJECT,
        SqlState::WRONG_OBJECT_TYPE,
    ];
    // Class 22 is a constant that does not fit the type that was tried.
    (about_types.contains(error.code()) || error.code().code().starts_with("22")).then(|| match error.position() {
        Some(ErrorPosition::Original(position)) => (*position, String::new()),
        _ => (u32::MAX, error.message().into()),
    })
}
