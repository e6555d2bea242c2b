//! While the store or tenantry is away, the slot keeps the WAL up to its limit, and no further.

use std::sync::atomic::Ordering::SeqCst;

use nix::sys::signal::Signal;

use super::{
    Archived,
    apart::fill_segments,
    ledger::{Ledger, assert_restores_in_turn, written},
};
use crate::harness::{Postgres, S3, eventually, files_in};

const LIMIT: &str = "max_slot_wal_keep_size=96MB";

/// Writes far more WAL than the limit, and waits until the cluster has removed it.
async fn overflow(postgres: &Postgres) {
    fill_segments(postgres, 9).await;
    eventually("pg_wal shrinks", async || {
        postgres.execute("postgres", "CHECKPOINT").await;
        postgres.value("SELECT sum(size) <= pg_size_bytes('48MB') FROM pg_ls_waldir()").await == "t"
    })
    .await;
}

/// Waits until a new base backup has closed the gap that holds the moment.
async fn assert_gap_at(archived: &Archived, moment: chrono::DateTime<chrono::Utc>) {
    assert_eq!(archived.caught_up().await, 2);
    let (archive, windows) = (archived.archive().await, archived.windows().await);
    assert!(
        archive["slotGivenUpAt"].is_string() && archive["gapCause"].to_string().contains("removed WAL"),
        "{archive}"
    );
    let ends = [windows[0][1], windows[1][0]].map(|end| end.format("%H:%M:").to_string());
    let restore = format!("backup restore acme --at {} --as never --yes", written(moment));
    archived.run(&restore).await.refused(&["in a gap", &ends[0], &ends[1]]);
}

/// Where the WAL in the bucket ends, by the objects' names.
fn stored_end(s3: &S3) -> u64 {
    let end = |path: &std::path::PathBuf| {
        let parts: Vec<_> = path.file_name()?.to_str()?.split('.').collect();
        let number = |text: &str| u64::from_str_radix(text, 16).ok();
        let start = number(parts[0].get(16..24)?)? << 24;
        match path.parent()?.file_name()?.to_str()? {
            "wal" => Some(start + (1 << 24)),
            "tail" => Some(start + number(parts[2])?),
            _ => None,
        }
    };
    files_in(&s3.folder.path().join("backups")).iter().filter_map(end).max().unwrap()
}

#[tokio::test]
async fn a_lasting_slot_bridges_an_outage_of_the_store_up_to_its_limit() {
    outages_of_the_store(Postgres::start(18, &[LIMIT, "wal_recycle=off"]).await, false).await;
}

#[tokio::test]
async fn a_temporary_slot_bridges_an_outage_of_the_store_up_to_its_limit() {
    outages_of_the_store(Postgres::start(15, &["wal_recycle=off"]).await, true).await;
}

async fn outages_of_the_store(postgres: Postgres, is_temporary: bool) {
    let s3 = S3::start().await;
    let (archived, _catalog) = Archived::apart(postgres, &[], Some(&s3)).await;
    if is_temporary {
        // The next slot starts at the last checkpoint, further back than its limit, and yet holds nothing back.
        fill_segments(&archived.postgres, 7).await;
        archived.caught_up().await;
    }
    assert_eq!(archived.json("cluster archive main --slot-limit 96MB").await["slotIsTemporary"], is_temporary);
    eventually("the limit holds", async || archived.archive().await["slotLimitBytes"] == 96 << 20).await;
    archived.caught_up().await;
    let mut ledgers = Ledger::both(&archived, "").await;
    let take_store_away = async || {
        s3.down.store(true, SeqCst);
        eventually("the trouble shows", async || archived.archive().await["trouble"].is_string()).await;
        ledgers[0].moment().await
    };

    let bridged = take_store_away().await;
    fill_segments(&archived.postgres, 2).await;
    archived.postgres.execute("postgres", "CHECKPOINT").await;
    eventually("the slot's size shows", async || archived.archive().await["slotBytes"].as_u64() > Some(16 << 20)).await;
    let slot = archived.postgres.value("SELECT restart_lsn - '0/0' FROM pg_replication_slots").await;
    assert!(slot.parse::<u64>().unwrap() <= stored_end(&s3), "the slot is at {slot}");
    s3.down.store(false, SeqCst);
    assert_eq!(archived.caught_up().await, 1);
    assert!(archived.archive().await["slotGivenUpAt"].is_null());

    let in_gap = take_store_away().await;
    overflow(&archived.postgres).await;
    s3.down.store(false, SeqCst);
    assert_gap_at(&archived, in_gap).await;
    let after = ledgers[1].moment().await;
    assert_restores_in_turn(&archived, &mut ledgers, &[bridged, after]).await;
}

#[tokio::test]
async fn the_cluster_gives_a_lasting_slot_up_while_tenantry_is_away() {
    let (mut archived, _catalog) =
        Archived::apart(Postgres::start(15, &[LIMIT, "wal_recycle=off"]).await, &[], None).await;
    let mut ledgers = Ledger::both(&archived, "").await;
    let before = ledgers[0].moment().await;
    archived.caught_up().await;
    archived.server.signal(Signal::SIGKILL);
    let in_gap = ledgers[0].moment().await;
    overflow(&archived.postgres).await;
    assert_eq!(archived.postgres.value("SELECT wal_status FROM pg_replication_slots").await, "lost");
    archived.world.server.start().await;
    assert_gap_at(&archived, in_gap).await;
    let after = ledgers[1].moment().await;
    assert_restores_in_turn(&archived, &mut ledgers, &[before, after]).await;
}
