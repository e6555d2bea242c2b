//! Statements and table definitions that a table's own module builds for other modules to run.

use serde_json::Value;
use sqlx::{PgConnection, Postgres, postgres::PgArguments, query::Query, types::Json};

use crate::error::Result;

/// A write that is ready to run, for a caller that has the transaction.
pub type Statement = Query<'static, Postgres, PgArguments>;

pub type SqlError = sqlx::Error;

/// A table as the catalog's backup carries it: rows as JSON. [`table!`] makes one.
pub struct Table {
    pub name: &'static str,
    pub dump: &'static str,
    pub insert: &'static str,
}

impl Table {
    pub async fn rows(&self, db: &mut PgConnection) -> Result<Vec<Value>> {
        Ok(sqlx::query_scalar(self.dump).fetch_all(db).await?)
    }

    /// Rows that are there already stay as they are.
    pub async fn restore(&self, tx: &mut PgConnection, rows: &[Value]) -> Result<()> {
        if !rows.is_empty() {
            sqlx::query(self.insert).bind(Json(rows)).execute(tx).await?;
        }
        Ok(())
    }
}

/// `table!("name")`, or `table!("name", "condition")` to restore only the rows that meet it.
#[macro_export]
macro_rules! table {
    ($name:literal) => {
        $crate::table!($name, "true")
    };
    ($name:literal, $condition:literal) => {
        $crate::Table {
            name: $name,
            // The only encrypted column of these tables is backed up separately, decrypted.
            dump: concat!("SELECT to_jsonb(r) - 'sealed_totp' FROM ", $name, " r"),
            insert: concat!(
                "INSERT INTO ",
                $name,
                " SELECT * FROM jsonb_populate_recordset(NULL::",
                $name,
                ", $1) WHERE ",
                $condition,
                " ON CONFLICT DO NOTHING"
            ),
        }
    };
}
