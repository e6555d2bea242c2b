//! Backs up and recovers the audit log. One segment at a time is in memory.
//!
//! A segment is a fixed range of positions. Its object is named after what it holds, so the store's listing tells which
//! ones are out of date, and an entry is written again only while its segment fills or is pruned.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use sqlx::types::Json;
use tenantry_catalog::{Result, audit::put_back};
use tenantry_jobs::Stop;
use tenantry_ops::{Keys, Store};

use crate::run::Run;

const FOLDER: &str = "audit/";
/// Part of the store's format.
const SEGMENT_POSITIONS: i64 = 2000;
/// A transaction that commits late adds entries behind the newest. This many of the last segments are counted again.
const UNSETTLED_SEGMENTS: i64 = 100;

fn object_key(segment: i64, position_sum: i64, count: i64) -> String {
    format!("{FOLDER}{segment:012}-{position_sum:019}-{count}.json.zst.age")
}

/// Each segment's objects, the fullest last. It has several if a backup was cut short.
async fn stored(store: &Store) -> Result<BTreeMap<i64, Vec<String>>, Stop> {
    let mut segments = BTreeMap::<_, Vec<_>>::new();
    for key in store.list(FOLDER).await? {
        if let Some(segment) = key[FOLDER.len()..].split_once('-').and_then(|(segment, _)| segment.parse().ok()) {
            segments.entry(segment).or_default().push(key);
        }
    }
    Ok(segments)
}

/// Brings the store's segments up to date, and removes those that the retention has emptied.
pub(super) async fn back_up_log(run: &Run, store: &Store, keys: &Keys) -> Result<(), Stop> {
    let db = run.db();
    store.abandon(FOLDER, None).await?;
    let stored = stored(store).await?;
    let ends = sqlx::query_as("SELECT min(position) / $1, max(position) / $1 FROM audit_log").bind(SEGMENT_POSITIONS);
    let (Some::<i64>(first), Some::<i64>(last)) = ends.fetch_one(db).await? else { return Ok(()) };
    let settled = stored.last_key_value().map_or(0, |(newest, _)| last.min(*newest) - UNSETTLED_SEGMENTS);
    let doubtful: Vec<i64> = (first..=last)
        .filter(|segment| {
            *segment == first || *segment > settled || stored.get(segment).is_none_or(|objects| objects.len() > 1)
        })
        .collect();

    let sql = "SELECT segment, sum::bigint, count FROM unnest($1::bigint[]) segment, LATERAL (
                   SELECT sum(position), count(*) FROM audit_log WHERE position >= segment * $2 AND position < (segment + 1) * $2) held
               WHERE count > 0";
    let held: Vec<(i64, i64, i64)> = sqlx::query_as(sql).bind(doubtful).bind(SEGMENT_POSITIONS).fetch_all(db).await?;
    for (segment, position_sum, count) in held {
        let objects = stored.get(&segment).map_or(&[][..], Vec::as_slice);
        let mut current = object_key(segment, position_sum, count);
        if !objects.contains(&current) {
            current = write_segment(run, store, keys, segment).await?;
        }
        for outdated in objects.iter().filter(|key| **key != current) {
            run.while_leased(store.delete(outdated)).await?;
        }
    }
    for pruned in stored.range(..first).flat_map(|(_, objects)| objects) {
        run.while_leased(store.delete(pruned)).await?;
    }
    Ok(())
}

/// Returns the object's key.
async fn write_segment(run: &Run, store: &Store, keys: &Keys, segment: i64) -> Result<String, Stop> {
    let sql = "SELECT position, to_jsonb(a) FROM audit_log a WHERE position >= $1 * $2 AND position < ($1 + 1) * $2 ORDER BY position";
    let rows: Vec<(i64, Json<Box<RawValue>>)> =
        sqlx::query_as(sql).bind(segment).bind(SEGMENT_POSITIONS).fetch_all(run.db()).await?;
    let (positions, entries): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
    let key = object_key(segment, positions.iter().sum(), positions.len() as i64);
    run.while_leased(store.put(&key, &keys.seal_json(&entries).await?)).await?;
    Ok(key)
}

/// Puts the store's entries back at their positions. Those that the new catalog has written so far move behind them.
/// It can be run again, and returns a warning for each segment that cannot be read.
pub(super) async fn recover_log(run: &Run, store: &Store, keys: &Keys) -> Result<Vec<String>, Stop> {
    let mut warnings = Vec::new();
    let stored = stored(store).await?;
    let Some((newest, _)) = stored.last_key_value() else { return Ok(warnings) };
    let skip =
        "SELECT setval(name, greatest(nextval(name), $1)) FROM pg_get_serial_sequence('audit_log', 'position') name";
    run.write(sqlx::query(skip).bind((newest + 1) * SEGMENT_POSITIONS)).await?;

    let mut from = 0;
    for (segment, key) in
        stored.iter().filter_map(|(segment, objects)| Some((segment, objects.last()?))).collect::<Vec<_>>()
    {
        match Stop::tolerate_failure(read_segment(store, keys, key).await)? {
            Ok(entries) => {
                let to = (segment + 1) * SEGMENT_POSITIONS;
                let mut tx = run.tx().await?;
                put_back(&mut tx, &entries, (from, to)).await?;
                tx.commit().await?;
                from = to;
            }
            Err(cause) => {
                warnings.push(format!("up to {SEGMENT_POSITIONS} entries of the audit log are lost: {cause}"))
            }
        }
    }
    Ok(warnings)
}

async fn read_segment(store: &Store, keys: &Keys, key: &str) -> Result<Box<RawValue>, Stop> {
    let sealed = store.read(key).await?.ok_or_else(|| Stop::Failed(format!("{key} is missing from {}", store.url)))?;
    Ok(keys.open_json(key, sealed).await?)
}
