//! A stopped server's data folder, held in memory. Writing it out takes a small part of the time that `initdb` does.

use std::{
    fs::{self, DirBuilder, File},
    io::Write,
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, chown, fchown},
    path::{Path, PathBuf},
};

use uuid::Uuid;

/// Where the first page of a WAL segment has the system identifier. The control file starts with it.
const ID_IN_WAL: usize = 24;

pub(super) struct Template {
    /// Not ours when we are root.
    owner: u32,
    /// Each after its parent.
    folders: Vec<PathBuf>,
    files: Vec<StoredFile>,
}

struct StoredFile {
    path: PathBuf,
    /// Without the zeros at its end, which are most of a WAL segment.
    start: Vec<u8>,
    length: u64,
}

impl Template {
    pub fn read(data: &Path) -> Self {
        let mut template = Self { owner: data.metadata().unwrap().uid(), folders: Vec::new(), files: Vec::new() };
        let mut unread = vec![PathBuf::new()];
        while let Some(folder) = unread.pop() {
            for entry in fs::read_dir(data.join(&folder)).unwrap().map(Result::unwrap) {
                let path = folder.join(entry.file_name());
                if entry.file_type().unwrap().is_dir() {
                    unread.push(path);
                } else {
                    let mut start = fs::read(entry.path()).unwrap();
                    let length = start.len() as u64;
                    while start.ends_with(&[0; 8192]) {
                        start.truncate(start.len() - 8192);
                    }
                    template.files.push(StoredFile { path, start, length });
                }
            }
            template.folders.push(folder);
        }
        template
    }

    /// The copy has a system identifier of its own, or tenantry would take two servers for a primary and its standby.
    pub fn write(&self, data: &Path) {
        let id = (Uuid::new_v4().as_u64_pair().0 >> 1).to_ne_bytes();
        for folder in self.folders.iter().map(|folder| data.join(folder)) {
            DirBuilder::new().recursive(true).mode(0o700).create(&folder).unwrap();
            chown(&folder, Some(self.owner), None).unwrap();
        }
        for StoredFile { path, start, length } in &self.files {
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(data.join(path)).unwrap();
            fchown(&file, Some(self.owner), None).unwrap();
            if path == Path::new("global/pg_control") {
                file.write_all(&control_file_with(start, id))
            } else if path.starts_with("pg_wal") && !start.is_empty() {
                file.write_all(&[&start[..ID_IN_WAL], &id, &start[ID_IN_WAL + id.len()..]].concat())
            } else {
                file.write_all(start)
            }
            .unwrap();
            file.set_len(*length).unwrap();
        }
    }
}

fn control_file_with(old: &[u8], id: [u8; 8]) -> Vec<u8> {
    // Its fields differ by version. The last is a checksum of those before it.
    let checksum = |bytes: &[u8]| crc32c::crc32c(bytes).to_ne_bytes();
    let end = (id.len()..old.len()).find(|&end| old[end..].starts_with(&checksum(&old[..end]))).unwrap();
    let fields = [&id, &old[id.len()..end]].concat();
    [&fields[..], &checksum(&fields)].concat()
}
