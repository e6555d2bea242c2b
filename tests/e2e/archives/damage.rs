//! A restore from an archive that is not whole, or that this machine cannot replay, fails and changes nothing.

use std::{fs, io::Cursor, path::PathBuf};

use serde_json::{Value, json};
use tenantry_ops::Keys;

use super::{
    Archived,
    apart::fill_segments,
    ledger::{Ledger, written},
};
use crate::harness::{MASTER_KEY, Setup, text};

#[tokio::test]
async fn a_restore_that_cannot_be_right_fails_and_leaves_the_tenant_as_it_was() {
    let archived = Archived::start(Setup::default()).await;
    let mut ledger = Ledger::start(&archived, "acme", "").await;
    archived.settle().await;
    for _ in 0..2 {
        fill_segments(&archived.postgres, 1).await;
        ledger.moment().await;
    }
    archived.caught_up().await;
    archived.json("cluster archive main --off").await;
    ledger.stop();
    archived.sql("acme", "INSERT INTO notes VALUES (-1, 'since')").await;
    let state =
        async || archived.sql("acme", "SELECT current_database() || ' ' || body FROM notes WHERE id = -1").await;
    let (before, [_, end]) = (state().await, archived.windows().await[0]);
    let restore = format!("backup restore acme --at {} --yes", written(end));
    let assert_fails = async |words: &[&str]| {
        archived.run(&restore).await.refused(words);
        assert_eq!((state().await, fs::read_dir(archived.scratch()).map_or(0, Iterator::count)), (before.clone(), 0));
    };

    let identities = Keys::unlock(&fs::read(archived.store().join("keys.age")).unwrap(), &MASTER_KEY.to_owned().into());
    let keys = Keys::new(&identities.unwrap()).unwrap();
    let mut parts = archived.objects("base");
    let index_path = parts.pop().unwrap();
    let sealed_index = fs::read(&index_path).unwrap();
    let index: Value = keys.open_json("index", Box::pin(Cursor::new(sealed_index.clone()))).await.unwrap();
    let own = text(&index["databases"][before.split(' ').next().unwrap()]);

    // As if the cluster were of another version, and as if the tenant had a petabyte.
    let own_number = index["parts"].as_array().unwrap().iter().position(|part| part["folder"] == own).unwrap();
    for (field, value, words) in [
        ("/major".to_owned(), json!(99), ["only PostgreSQL 99 can replay", "TENANTRY_PG_BIN"]),
        (format!("/parts/{own_number}/bytes"), json!(1_u64 << 50), ["the replay needs", "TENANTRY_SCRATCH_DIR"]),
    ] {
        let mut changed = index.clone();
        *changed.pointer_mut(&field).unwrap() = value;
        fs::write(&index_path, keys.seal_json(&changed).await.unwrap()).unwrap();
        // A restore that had started would miss this first.
        let aside = parts[0].with_extension("aside");
        fs::rename(&parts[0], &aside).unwrap();
        assert_fails(&words).await;
        fs::rename(aside, &parts[0]).unwrap();
    }
    fs::write(&index_path, sealed_index).unwrap();

    let segments = archived.objects("wal");
    let [.., earlier, segment] = &segments[..] else { panic!("{segments:?}") };
    // The stream may have been stopped in the middle of a write.
    let pieces = archived.objects("tail").into_iter().filter(|path| path.extension() == Some("age".as_ref()));
    let cases: [(Vec<PathBuf>, &PathBuf, &str); 3] = [
        (vec![segment.clone()], earlier, "could not be replayed"),
        (pieces.collect(), earlier, "is damaged"),
        (vec![parts[own_number].clone()], &parts[0], "is damaged"),
    ];
    for (paths, other, when_swapped) in cases {
        let whole: Vec<_> = paths.iter().map(|path| fs::read(path).unwrap()).collect();
        for (fault, words) in
            [("flip", "is damaged"), ("cut", "is damaged"), ("swap", when_swapped), ("remove", "is missing")]
        {
            for (path, bytes) in paths.iter().zip(&whole) {
                let (first, second) = bytes.split_at(bytes.len() * 9 / 10);
                match fault {
                    "flip" => fs::write(path, [first, &[!second[0]], &second[1..]].concat()),
                    "cut" => fs::write(path, first),
                    "swap" => fs::copy(other, path).map(drop),
                    _ => fs::remove_file(path),
                }
                .unwrap();
            }
            assert_fails(&[words]).await;
        }
        paths.iter().zip(whole).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    }

    // Of the base backup, it needs only what all databases share, and the tenant's own.
    let folders = index["parts"].as_array().unwrap().iter().map(|part| text(&part["folder"]));
    let others: Vec<_> = parts.iter().zip(folders).filter(|(_, folder)| !folder.is_empty() && *folder != own).collect();
    assert!(others.len() >= 5, "{others:?}");
    others.iter().for_each(|(path, _)| fs::remove_file(path).unwrap());
    archived.json(&restore).await;
    ledger.assert_held_by(&archived, "acme", end).await;
}
