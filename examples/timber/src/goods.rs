//! Goods, in the yard as packages and on paper as lines, and the ways in which stock changes.

use std::collections::HashMap;

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tenantry_router::tokio_postgres::{Client, Transaction, types::Json};
use uuid::Uuid;

use crate::error::{Result, ensure};

const LISTS: [&str; 7] = ["product", "species", "humidity", "type", "processing", "certification", "quality"];
/// Of one shipment or production.
const MAX_LINES: i64 = 500;
/// What a package and a line have in common.
pub(crate) const COLUMNS: &str = "traits, thickness, width, length, pieces, entered_volume";

/// Runs a query whose one column is JSON.
pub(crate) async fn read<T: DeserializeOwned>(db: &Client, sql: &str) -> Result<Vec<T>> {
    db.query(sql, &[]).await?.iter().map(|row| Ok(row.try_get::<_, Json<T>>(0)?.0)).collect()
}

#[derive(Deserialize)]
pub(crate) struct Goods {
    pub id: i64,
    traits: HashMap<String, Value>,
    thickness: String,
    width: String,
    length: String,
    pub pieces: String,
    pub volume: f64,
    /// Only a package has these.
    #[serde(default)]
    pub status: String,
    pub site_id: Option<Uuid>,
    pub origin: Option<String>,
}

impl Goods {
    pub(crate) fn description(&self) -> String {
        LISTS.iter().filter_map(|list| self.traits.get(*list)?.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn size(&self) -> String {
        format!("{} × {} × {}", self.thickness, self.width, self.length)
    }

    /// The packages that can be shipped or worked on.
    pub(crate) async fn free(db: &Client) -> Result<Vec<Self>> {
        read(db, "SELECT to_jsonb(p) FROM packages p WHERE status IN ('available', 'produced') ORDER BY id LIMIT 500")
            .await
    }
}

#[derive(Deserialize)]
pub(crate) struct List {
    pub name: String,
    pub values: Vec<String>,
}

impl List {
    pub(crate) async fn all(db: &Client) -> Result<Vec<Self>> {
        let sql = "SELECT jsonb_build_object('name', list, 'values', array_agg(value ORDER BY position))
                   FROM reference_values WHERE active GROUP BY list";
        let mut lists: Vec<Self> = read(db, sql).await?;
        lists.sort_by_key(|list| LISTS.iter().position(|name| *name == list.name));
        Ok(lists)
    }
}

#[derive(Deserialize)]
pub(crate) struct NewLine {
    thickness: String,
    width: String,
    length: String,
    pieces: String,
    #[serde(default)]
    volume: String,
    /// The other fields: a value, or nothing, from each reference list.
    #[serde(flatten)]
    traits: HashMap<String, String>,
}

/// What lines belong to, and what packages are reserved for.
#[derive(Clone, Copy)]
pub(crate) enum Paper {
    Shipment(Uuid),
    Production(Uuid),
}

impl Paper {
    fn key(self) -> (&'static str, Uuid) {
        match self {
            Self::Shipment(id) => ("shipment_id", id),
            Self::Production(id) => ("production_id", id),
        }
    }

    pub(crate) async fn count_lines(self, tx: &Transaction<'_>) -> Result<i64> {
        let (column, id) = self.key();
        Ok(tx.query_one(&format!("SELECT count(*) FROM lines WHERE {column} = $1"), &[&id]).await?.get(0))
    }

    pub(crate) async fn add_line(self, tx: &Transaction<'_>, mut line: NewLine) -> Result<()> {
        ensure(self.count_lines(tx).await? < MAX_LINES, "there may be at most 500 lines")?;
        line.traits.retain(|_, value| !value.is_empty());
        let ((column, id), traits) = (self.key(), json!(line.traits));
        let sql = format!(
            "INSERT INTO lines ({column}, {COLUMNS}) SELECT $1, $2, $3, $4, $5, $6, nullif($7::text, '')::numeric
             WHERE NOT EXISTS (SELECT * FROM jsonb_each_text($2) EXCEPT SELECT list, value FROM reference_values WHERE active)"
        );
        let [thickness, width, length, pieces, volume] =
            [&line.thickness, &line.width, &line.length, &line.pieces, &line.volume].map(|text| text.trim());
        let added = tx.execute(&sql, &[&id, &traits, &thickness, &width, &length, &pieces, &volume]).await?;
        ensure(added == 1, "a value is not in its reference list")
    }

    /// Takes packages of one site out of everyone else's reach.
    pub(crate) async fn reserve(self, tx: &Transaction<'_>, site: Uuid, packages: &[i64]) -> Result<()> {
        ensure((1..=MAX_LINES as usize).contains(&packages.len()), "choose from 1 to 500 packages")?;
        let (column, id) = self.key();
        let sql = format!(
            "UPDATE packages SET status = 'reserved', {column} = $1
             WHERE id = ANY($2) AND site_id = $3 AND status IN ('available', 'produced')"
        );
        let reserved = tx.execute(&sql, &[&id, &packages, &site]).await?;
        ensure(reserved == packages.len() as u64, "a package is no longer free at this site; reload the page")
    }

    pub(crate) async fn release(self, tx: &Transaction<'_>) -> Result<()> {
        let (column, id) = self.key();
        let sql = format!(
            "UPDATE packages SET status = CASE WHEN made_here THEN 'produced' ELSE 'available' END, {column} = NULL
             WHERE {column} = $1 AND status = 'reserved'"
        );
        tx.execute(&sql, &[&id]).await?;
        Ok(())
    }

    /// Takes the reserved packages out of stock, and counts them.
    pub(crate) async fn consume(self, tx: &Transaction<'_>) -> Result<u64> {
        let (column, id) = self.key();
        let sql = format!("UPDATE packages SET status = 'consumed' WHERE {column} = $1 AND status = 'reserved'");
        Ok(tx.execute(&sql, &[&id]).await?)
    }

    /// Makes a package of each line. `origin` is the code of a shipment.
    pub(crate) async fn stock(self, tx: &Transaction<'_>, site: Uuid, origin: Option<&str>) -> Result<()> {
        let ((column, id), made_here) = (self.key(), matches!(self, Self::Production(_)));
        let sql = format!(
            "INSERT INTO packages (site_id, origin, made_here, status, {COLUMNS})
             SELECT $2, $3, $4, CASE WHEN $4 THEN 'produced' ELSE 'available' END, {COLUMNS} FROM lines WHERE {column} = $1 ORDER BY id"
        );
        ensure(tx.execute(&sql, &[&id, &site, &origin, &made_here]).await? > 0, "add at least one line first")
    }
}
