//! A client's prepared statements. They live here, and are prepared on a server connection when they are used there.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use siphasher::sip128::SipHasher13;
use tenantry_router_core::Hold;
use tenantry_tenant_schema::random_bytes;

use crate::{
    error::{SqlError, shown},
    message::Reader,
    sql::{self, Scanned},
};

const MAX_STATEMENTS: usize = 10_000;
const MAX_BYTES: usize = 16 << 20;

/// A time that only orders events in this process. It is never 0.
pub(crate) fn tick() -> u64 {
    static CLOCK: AtomicU64 = AtomicU64::new(1);
    CLOCK.fetch_add(1, Relaxed)
}

/// Its key is secret, so no client can make its text collide with another's.
pub(crate) fn hash_of(text: &[u8]) -> u128 {
    static HASHER: LazyLock<SipHasher13> = LazyLock::new(|| SipHasher13::new_with_key(&random_bytes()));
    HASHER.hash(text).as_u128()
}

pub(crate) struct Statement {
    /// The text and the parameters' types, as in a `Parse`.
    pub body: Box<[u8]>,
    pub text_bytes: usize,
    /// Of the body. `None` for the unnamed statement.
    pub hash: Option<u128>,
    pub scanned: Scanned,
    /// A copy that a server prepared before this [`tick`] may be out of date. No two statements have the same.
    pub parsed_at: AtomicU64,
    /// What the client has been told of it.
    pub shape: Mutex<Shape>,
    _memory: Option<Hold>,
}

impl Statement {
    pub(crate) fn read(is_named: bool, body: &[u8], backslashes: bool, memory: Option<Hold>) -> Option<Self> {
        let mut reader = Reader(body);
        let text = reader.text()?;
        (usize::from(reader.u16()?) * 4 == reader.0.len()).then_some(())?;
        // The server refuses more than one.
        let mut all = sql::statements(text, backslashes);
        let first = all.next().unwrap_or_default();
        let scanned = if all.is_done() { first } else { Scanned { kind: sql::Kind::Other, command: None, ..first } };
        Some(Self {
            body: body.into(),
            text_bytes: text.len(),
            hash: is_named.then(|| hash_of(body)),
            scanned,
            parsed_at: tick().into(),
            shape: Mutex::default(),
            _memory: memory,
        })
    }

    pub(crate) fn text(&self) -> &[u8] {
        &self.body[..self.text_bytes]
    }

    /// The types that the client gave. 0 leaves one to the server.
    pub(crate) fn types(&self) -> impl Iterator<Item = u32> {
        let mut reader = Reader(&self.body[self.text_bytes + 3..]);
        std::iter::from_fn(move || reader.u32())
    }
}

/// Hashes of a statement's parameters and columns. Drivers keep both, and would misread values if either changed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Shape {
    parameters: Option<u64>,
    columns: Option<u64>,
}

impl Shape {
    /// Takes in a `ParameterDescription`, a `RowDescription` or `NoData`.
    pub(crate) fn learn(&mut self, tag: u8, body: &[u8]) {
        let mut reader = Reader(body);
        let mut hasher = DefaultHasher::new();
        for _ in 0..usize::from(reader.u16().unwrap_or_default()).min(body.len()) {
            if tag == b'T' {
                reader.text().hash(&mut hasher);
                // The table and the column.
                reader.bytes(6);
            }
            reader.shared_type().hash(&mut hasher);
            if tag == b'T' {
                // The size, the modifier and the format.
                reader.bytes(8);
            }
        }
        *(if tag == b't' { &mut self.parameters } else { &mut self.columns }) = Some(hasher.finish());
    }

    /// Whether all that is known of it holds for `other` too. The columns do not matter to a client that asks again.
    pub(crate) fn holds_for(self, other: Self, asks_again: bool) -> bool {
        self.parameters.is_none_or(|own| other.parameters == Some(own))
            && (asks_again || self.columns.is_none_or(|own| other.columns == Some(own)))
    }
}

#[derive(Default)]
pub(crate) struct Statements {
    pub unnamed: Option<Arc<Statement>>,
    named: HashMap<Box<[u8]>, Arc<Statement>>,
    bytes: usize,
}

impl Statements {
    pub(crate) fn get(&self, name: &[u8]) -> Result<&Arc<Statement>, SqlError> {
        let found = if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(name) };
        found.ok_or_else(|| SqlError::new("26000", format!("prepared statement \"{}\" does not exist", shown(name))))
    }

    pub(crate) fn has(&self, name: &[u8]) -> bool {
        self.named.contains_key(name)
    }

    pub(crate) fn insert(&mut self, name: &[u8], statement: Arc<Statement>) -> Result<(), SqlError> {
        if name.is_empty() {
            self.unnamed = Some(statement);
            return Ok(());
        }
        if self.has(name) {
            return Err(SqlError::new("42P05", format!("prepared statement \"{}\" already exists", shown(name))));
        }
        let bytes = self.bytes + name.len() + statement.body.len();
        if self.named.len() >= MAX_STATEMENTS || bytes > MAX_BYTES {
            let error = SqlError::new("54000", "a connection can keep 10,000 prepared statements, of 16 MB together");
            return Err(error.hint("Close some, or make the driver's cache of statements smaller."));
        }
        self.bytes = bytes;
        self.named.insert(name.into(), statement);
        Ok(())
    }

    pub(crate) fn remove(&mut self, name: &[u8]) -> Option<Arc<Statement>> {
        if name.is_empty() {
            return self.unnamed.take();
        }
        self.named.remove(name).inspect(|statement| self.bytes -= name.len() + statement.body.len())
    }
}
