//! A base backup: `pg_basebackup`'s tar, cut into parts so that one database can be fetched without the others.

use std::{collections::BTreeMap, path::Path};

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Cluster, Ident};
use tokio::io::{AsyncBufRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio_postgres::types::Type;
use uuid::Uuid;

use super::{
    Chain, Facts, Mark,
    tar::{BLOCK, Entry, pass},
};
use crate::{
    Binaries, Error, Fingerprint,
    copy::{OF_SERVER, child},
    stream::{CHUNK_BYTES, stream_error},
};

const FORMAT: u32 = 1;
/// A part ends with the file that takes it past this.
const PART_BYTES: u64 = 1 << 30;
/// Replay is quick to extend a smaller file from nothing.
const LARGE_FILE_BYTES: u64 = 256 << 10;
/// Replay, or a dump of what it leaves, needs these to be as high as they were.
const LIMITS: [&str; 3] = ["max_connections", "max_locks_per_transaction", "max_prepared_transactions"];

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BaseIndex {
    format: u32,
    id: Uuid,
    pub major: u32,
    pub timeline: u32,
    /// Where its replay starts.
    pub start: u64,
    pub(super) admin: Ident,
    pub(super) settings: BTreeMap<String, String>,
    /// Each database's folder, by its name.
    pub(super) databases: BTreeMap<String, String>,
    pub(super) parts: Vec<Part>,
    pub(super) large_files: BTreeMap<String, u64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Part {
    /// A database's folder, or that of the server's log. Empty for what all databases share.
    pub folder: String,
    /// Before compression.
    pub bytes: u64,
    pub stored: Fingerprint,
}

fn folder_of(entry: &Entry) -> String {
    match entry.path.iter().map(|part| part.to_string_lossy()).collect::<Vec<_>>()[..] {
        [ref base, ref database, ..] if base == "base" => format!("base/{database}"),
        [ref log, ..] if log == "log" || log == "pg_log" => log.to_string(),
        _ => String::new(),
    }
}

impl Chain {
    pub(super) fn part_key(&self, base: Uuid, number: usize) -> String {
        self.key(&format!("base/{base}/{number:06}.tar.zst.age"))
    }

    pub(super) fn index_key(&self, base: Uuid) -> String {
        self.key(&format!("base/{base}/index.json.zst.age"))
    }
}

impl BaseIndex {
    pub(super) async fn read(chain: &Chain, id: Uuid) -> Result<Self, Error> {
        let key = chain.index_key(id);
        let sealed = chain.store.read(&key).await?.ok_or_else(|| chain.missing(&key))?;
        match chain.keys.open_json::<Self>(&key, sealed).await? {
            index if index.format > FORMAT => Err(Error::Failed(format!("a newer tenantry has written {key}"))),
            index if index.id != id => Err(Error::Failed(format!("{key} is the index of another base backup"))),
            index => Ok(index),
        }
    }

    /// Its bytes in the store.
    pub fn size(&self) -> u64 {
        self.parts.iter().map(|part| part.stored.size).sum()
    }

    /// The bytes that a restore of its largest database unpacks.
    pub fn largest_restore(&self) -> u64 {
        let mut folders = BTreeMap::<&str, u64>::new();
        self.parts.iter().for_each(|part| *folders.entry(&part.folder).or_default() += part.bytes);
        let largest = self.databases.values().filter_map(|folder| folders.get(folder.as_str())).max();
        largest.into_iter().chain(folders.get("")).sum()
    }

    /// Writes `first`, and the entries after it that belong to the same part. Returns the next part's first entry.
    async fn fill_part(
        &mut self,
        first: Entry,
        tar: &mut (impl AsyncBufRead + Unpin),
        mut part: impl AsyncWrite + Unpin,
    ) -> Result<(u64, Option<Entry>), Error> {
        let (folder, mut bytes, mut next) = (folder_of(&first), 0, Some(first));
        while let Some(entry) = next.take_if(|entry| folder_of(entry) == folder && bytes < PART_BYTES) {
            let length = entry.size + entry.padding();
            part.write_all(entry.header.as_bytes()).await.map_err(stream_error)?;
            if entry.path == Path::new("backup_label") {
                let mut label = Vec::new();
                pass(tar, &mut label, length).await.map_err(stream_error)?;
                part.write_all(&label).await.map_err(stream_error)?;
                self.start = start_in(&String::from_utf8_lossy(&label)).unwrap_or_default();
            } else {
                pass(tar, &mut part, length).await.map_err(stream_error)?;
            }
            if folder.starts_with("base/") && entry.size > LARGE_FILE_BYTES {
                self.large_files.insert(entry.path.to_string_lossy().into_owned(), entry.size);
            }
            bytes += BLOCK as u64 + length;
            next = Entry::next(tar).await?;
        }
        part.write_all(&[0; 2 * BLOCK]).await.map_err(stream_error)?;
        Ok((bytes, next))
    }
}

fn start_in(label: &str) -> Option<u64> {
    super::link::lsn(label.strip_prefix("START WAL LOCATION: ")?.split_whitespace().next()?)
}

/// Stores a base backup of the cluster. It can be restored to the time of the returned mark or later.
///
/// With `hurry`, the checkpoint that it starts with writes at full speed.
pub async fn take_base(
    cluster: &Cluster,
    system_id: &str,
    chain: &Chain,
    id: Uuid,
    hurry: bool,
) -> Result<(BaseIndex, Mark), Error> {
    let before = Facts::read(&*cluster.admin().await?).await?;
    let binaries = tokio::task::spawn_blocking(move || Binaries::oldest_with("pg_basebackup", before.major)).await??;
    let login = cluster.admin_login(Ident::new("replication")?);
    let mut command = child::command(&binaries, "pg_basebackup");
    command.args(["--pgdata=-", "--format=tar", "--wal-method=none", "--no-manifest", "--label=tenantry"]);
    command.arg(if hurry { "--checkpoint=fast" } else { "--checkpoint=spread" });
    let output = child::Output::connected("pg_basebackup", &mut command, cluster, &login).await?;
    let mut tar = BufReader::with_capacity(CHUNK_BYTES, output);

    let mut index = BaseIndex {
        format: FORMAT,
        id,
        major: before.major,
        timeline: before.timeline,
        start: 0,
        admin: login.user,
        settings: BTreeMap::new(),
        databases: BTreeMap::new(),
        parts: Vec::new(),
        large_files: BTreeMap::new(),
    };
    let mut next = Entry::next(&mut tar).await?;
    while let Some(first) = next {
        let (folder, key) = (folder_of(&first), chain.part_key(id, index.parts.len()));
        let (writer, plain) = tokio::io::duplex(CHUNK_BYTES);
        let (sealed, stored) = chain.keys.seal(plain);
        let bytes;
        ((), (bytes, next)) =
            tokio::try_join!(biased; chain.store.upload(&key, sealed), index.fill_part(first, &mut tar, writer))?;
        let stored = stored.await.map_err(|_| Error::Failed("a part of the base backup did not end".into()))?;
        index.parts.push(Part { folder, bytes, stored });
    }

    let admin = cluster.admin().await?;
    let (mark, _) = Mark::write(&admin).await?;
    let after = Facts::read(&admin).await?;
    if [&before, &after].iter().any(|facts| facts.system_id != system_id) || after.timeline != before.timeline {
        return Err(Error::Interrupted("another server became the cluster's primary during the base backup".into()));
    }
    if index.start == 0 {
        return Err(Error::Failed("pg_basebackup wrote no backup_label".into()));
    }
    let pairs = |rows: Vec<tokio_postgres::Row>| rows.iter().map(|row| (row.get(0), row.get(1))).collect();
    index.databases = pairs(admin.query_typed("SELECT datname::text, 'base/' || oid FROM pg_database", &[]).await?);
    let sql = "SELECT name, reset_val FROM pg_settings
               WHERE lower(name) = ANY ($1) AND source NOT IN ('database', 'user', 'database user', 'client')";
    index.settings = pairs(admin.query_typed(sql, &[(&[&OF_SERVER[..], &LIMITS].concat(), Type::TEXT_ARRAY)]).await?);
    chain.store.put(&chain.index_key(id), &chain.keys.seal_json(&index).await?).await?;
    Ok((index, mark))
}
