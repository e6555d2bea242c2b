//! The stream goes on when its server or the cluster's primary is replaced, and never holds the cluster up.

use std::{fs, mem};

use chrono::Utc;
use nix::sys::signal::Signal;
use tokio::process::Command;

use super::{
    Archived,
    apart::{SLOT_LIMIT, fill_segments, log_of},
    ledger::{Ledger, assert_restores_in_turn, written},
};
use crate::harness::{Postgres, Ran, eventually};

async fn set(postgres: &Postgres, name: &str, value: &str) {
    postgres.execute("postgres", &format!("ALTER SYSTEM SET {name} = '{value}'")).await;
    postgres.value("SELECT pg_reload_conf()").await;
    eventually(name, async || postgres.value(&format!("SHOW {name}")).await == value).await;
}

#[tokio::test]
async fn no_commit_is_missed_when_the_streaming_server_dies_or_freezes_or_a_database_restarts() {
    let (mut archived, mut catalog) = Archived::apart(Postgres::start(18, &[SLOT_LIMIT]).await, &[], None).await;
    let (mut ledgers, mut moments) = (Ledger::both(&archived, "").await, Vec::new());
    let mut spare = archived.second_server().await;
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        archived.server.signal(signal);
        mem::swap(&mut archived.world.server, &mut spare);
        // Only the slot keeps these segments.
        moments.push(ledgers[0].moment().await);
        fill_segments(&archived.postgres, 2).await;
        archived.postgres.execute("postgres", "CHECKPOINT").await;
        archived.caught_up().await;
        if signal == Signal::SIGKILL { spare.start().await } else { spare.signal(Signal::SIGCONT) }
    }
    catalog.stop();
    moments.push(ledgers[0].moment().await);
    catalog.restart(&[]);
    eventually("the catalog is back", async || archived.run("cluster archive main").await.code == Some(0)).await;
    archived.caught_up().await;

    for is_clean in [true, false] {
        moments.push(ledgers[0].moment().await);
        let postgres = &mut archived.world.postgres;
        if is_clean {
            postgres.stop();
            let log = log_of(postgres);
            assert!(log.contains("database system is shut down") && !log.contains("replication timeout"), "{log}");
        } else {
            postgres.crash();
        }
        postgres.restart(&[]);
        archived.caught_up().await;
    }
    moments.push(ledgers[1].moment().await);
    assert_eq!((archived.caught_up().await, &archived.archive().await["baseBackups"]), (1, &1.into()));
    assert_restores_in_turn(&archived, &mut ledgers, &moments).await;
}

#[tokio::test]
async fn the_archive_is_never_a_synchronous_standby() {
    let (archived, _catalog) = Archived::apart(Postgres::start(15, &[SLOT_LIMIT]).await, &[], None).await;
    let (postgres, session) = (&archived.postgres, archived.session("acme").await);
    archived.settle().await;
    set(postgres, "synchronous_standby_names", "*").await;
    // The checkpointer is the one that tells the sessions, and it reads its settings before it starts.
    postgres.execute("postgres", "CHECKPOINT").await;
    let waiting =
        "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query LIKE 'INSERT INTO notes%'";
    let (inserted, ()) = tokio::join!(session.batch_execute("INSERT INTO notes DEFAULT VALUES"), async {
        eventually("the commit waits for a standby", async || postgres.value(waiting).await == "1").await;
        for _ in 0..2 {
            archived.caught_up().await;
        }
        let states = postgres.value("SELECT string_agg(DISTINCT sync_state, ' ') FROM pg_stat_replication").await;
        assert_eq!([postgres.value(waiting).await, states], ["1", "async"]);
        set(postgres, "synchronous_standby_names", "").await;
    });
    inserted.unwrap();
}

/// Starts a new timeline on the same server.
async fn fail_over_to_itself(postgres: &mut Postgres) {
    postgres.stop();
    fs::write(postgres.data_folder().join("standby.signal"), "").unwrap();
    postgres.restart(&["primary_conninfo="]);
    assert_eq!(postgres.value("SELECT pg_promote()").await, "t");
}

#[tokio::test]
async fn the_archive_follows_failovers_on_postgres_15() {
    follow_failovers(15).await;
}

#[tokio::test]
async fn the_archive_follows_failovers_on_postgres_18() {
    follow_failovers(18).await;
}

async fn follow_failovers(major: u32) {
    let first = Postgres::start(major, &[SLOT_LIMIT, "wal_keep_size=256MB"]).await;
    let mut second = first.standby().await;
    let mut third = second.standby().await;
    let (mut archived, _catalog) = Archived::apart(first, &[&second, &third], None).await;
    let mut ledgers = Ledger::both(&archived, "").await;

    // A switchover: the old primary stays up, and the standby has everything.
    let mut moments = vec![ledgers[0].moment().await];
    set(&archived.postgres, "default_transaction_read_only", "on").await;
    let writing = "SELECT count(*) FROM pg_stat_activity WHERE backend_xid IS NOT NULL";
    eventually("the last commit", async || archived.postgres.value(writing).await == "0").await;
    second.take_over_from(&archived.postgres).await;
    moments.push(ledgers[1].moment().await);
    archived.caught_up().await;
    archived.world.postgres.stop();

    // The next standby is behind the archive by more than a segment, and by a base backup.
    let end = second.value("SELECT pg_current_wal_flush_lsn()").await;
    let has_all = format!("SELECT pg_last_wal_replay_lsn() >= '{end}'");
    eventually("the standby follows", async || third.value(&has_all).await == "t").await;
    third.stop();
    fill_segments(&second, 1).await;
    moments.push(ledgers[0].moment().await);
    archived.take_base().await;
    archived.json("cluster archive main --base-every 59m").await;
    moments.push(ledgers[1].moment().await);
    archived.caught_up().await;
    second.crash();
    third.restart(&[]);
    let promotion = Utc::now();
    assert_eq!(third.value("SELECT pg_promote()").await, "t");
    for ledger in &ledgers {
        moments.push(ledger.moment().await);
        assert!(ledger.note_losses(&archived, promotion).await > 5);
    }
    archived.caught_up().await;

    // Two more, of which tenantry hears only afterwards.
    archived.server.signal(Signal::SIGKILL);
    for ledger in &ledgers {
        fail_over_to_itself(&mut third).await;
        moments.push(ledger.moment().await);
    }
    archived.world.server.start().await;
    assert_eq!(archived.caught_up().await, 1);
    assert_restores_in_turn(&archived, &mut ledgers, &moments).await;
}

#[tokio::test]
async fn wal_that_cannot_be_replayed_on_top_of_the_archive_starts_a_new_part_of_the_window() {
    let postgres = Postgres::start(15, &[SLOT_LIMIT, "allow_in_place_tablespaces=on"]).await;
    let (mut archived, _catalog) = Archived::apart(postgres, &[], None).await;
    let (data, snapshot) =
        (archived.postgres.data_folder(), archived.postgres.data_folder().with_file_name("snapshot"));
    archived.settle().await;
    archived.world.postgres.stop();
    Ran::of(Command::new("cp").arg("-a").args([&data, &snapshot])).await.ok();
    archived.world.postgres.restart(&[]);
    let mut ledger = Ledger::start(&archived, "acme", "").await;
    let before = ledger.moment().await;
    archived.caught_up().await;
    ledger.stop();

    // It is put back to the snapshot, and has written past the archive's end by the time that tenantry looks.
    archived.server.signal(Signal::SIGKILL);
    let end = archived.postgres.value("SELECT pg_current_wal_flush_lsn()").await;
    archived.world.postgres.stop();
    fs::remove_dir_all(&data).and_then(|()| fs::rename(&snapshot, &data)).unwrap();
    archived.world.postgres.restart(&[]);
    let write =
        format!("SELECT pg_current_wal_flush_lsn() > '{end}', pg_logical_emit_message(true, '', repeat('x', 500000))");
    eventually("it is past the end", async || archived.postgres.value(&write).await == "t").await;
    let in_gap = written(Utc::now());
    archived.world.server.start().await;
    assert_eq!(archived.caught_up().await, 2);
    assert!(archived.archive().await["gapCause"].to_string().contains("went back to an earlier state"));
    archived.run(&format!("backup restore acme --at {in_gap} --as never --yes")).await.refused(&["in a gap"]);

    archived.postgres.execute("postgres", "CREATE TABLESPACE elsewhere LOCATION ''").await;
    eventually("the trouble shows", async || archived.archive().await["trouble"].to_string().contains("tablespace"))
        .await;
    archived.postgres.execute("postgres", "DROP TABLESPACE elsewhere").await;
    assert_eq!(archived.caught_up().await, 3);
    assert_restores_in_turn(&archived, &mut [ledger], &[before]).await;
}
