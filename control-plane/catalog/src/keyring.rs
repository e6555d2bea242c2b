//! Sealing secrets: AES-256-GCM under a data key, which is itself sealed under the master key.
//!
//! A sealed value is the key's id (2 bytes, big-endian), a random nonce (12 bytes), and the ciphertext of the value's
//! JSON. The id of the row that holds it is authenticated too, so that it opens in no other row.

use std::collections::BTreeMap;

use anyhow::Context;
use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    digest,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Serialize, de::DeserializeOwned};
use sqlx::PgConnection;
use tenantry_tenant_schema::{Secret, random_bytes};
use uuid::Uuid;

use crate::error::{Error, Result};

struct Key(LessSafeKey);

impl Key {
    fn new(bytes: &[u8]) -> Option<Self> {
        UnboundKey::new(&AES_256_GCM, bytes).ok().map(LessSafeKey::new).map(Self)
    }

    fn seal(&self, context: &[u8], mut plain: Vec<u8>) -> Vec<u8> {
        let nonce = random_bytes::<NONCE_LEN>();
        let sealed =
            self.0.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(context), &mut plain);
        sealed.expect("a secret is far below the cipher's limit");
        [&nonce[..], &plain].concat()
    }

    fn open(&self, context: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, text) = sealed.split_first_chunk()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        self.0.open_in_place(nonce, Aad::from(context), &mut text.to_vec()).ok().map(|plain| plain.to_vec())
    }
}

pub struct MasterKey(Key, pub(super) Secret);

impl MasterKey {
    /// Decrypts the data keys. `None` if they are sealed under another master key.
    pub(super) async fn data_keys(&self, db: &mut PgConnection) -> Result<Option<Vec<(i16, Vec<u8>)>>> {
        let rows: Vec<(i16, Vec<u8>)> = sqlx::query_as("SELECT id, sealed FROM data_keys").fetch_all(db).await?;
        Ok(rows.iter().map(|(id, sealed)| Some((*id, self.0.open(&id.to_be_bytes(), sealed)?))).collect())
    }

    pub fn generate() -> Secret {
        BASE64_STANDARD.encode(random_bytes::<32>()).into()
    }

    pub fn parse(text: &Secret) -> anyhow::Result<Self> {
        let key = BASE64_STANDARD.decode(text.expose().trim()).ok().and_then(|bytes| Key::new(&bytes));
        key.map(|key| Self(key, text.expose().trim().to_owned().into()))
            .context("a master key must be 32 bytes in base64: make one with `openssl rand -base64 32`")
    }
}

pub struct Keyring(BTreeMap<i16, Key>);

impl Keyring {
    /// Loads the data keys, creating the first if needed. Also returns whether they were re-encrypted from `previous`.
    pub(super) async fn open(
        tx: &mut PgConnection,
        master_key: &MasterKey,
        previous: Option<&MasterKey>,
    ) -> anyhow::Result<(Self, bool)> {
        let first = master_key.0.seal(&1i16.to_be_bytes(), random_bytes::<32>().to_vec());
        sqlx::query("INSERT INTO data_keys SELECT 1, $1 WHERE NOT EXISTS (TABLE data_keys)")
            .bind(first)
            .execute(&mut *tx)
            .await?;
        let mut keys = master_key.data_keys(tx).await?;
        let mut rotated = false;
        if let (None, Some(previous)) = (&keys, previous) {
            (keys, rotated) = (previous.data_keys(tx).await?, true);
            for (id, key) in keys.iter().flatten() {
                let reseal = sqlx::query("UPDATE data_keys SET sealed = $2 WHERE id = $1").bind(id);
                reseal.bind(master_key.0.seal(&id.to_be_bytes(), key.clone())).execute(&mut *tx).await?;
            }
        }
        let keys = keys.and_then(|keys| keys.iter().map(|(id, key)| Some((*id, Key::new(key)?))).collect());
        let mismatch =
            "the master key does not match this catalog: set TENANTRY_MASTER_KEY to the key that it was made with";
        Ok((Self(keys.context(mismatch)?), rotated))
    }

    pub fn seal(&self, row: impl Into<Uuid>, value: &impl Serialize) -> Vec<u8> {
        let (id, key) = self.0.last_key_value().expect("there is always a data key");
        let plain = serde_json::to_vec(value).expect("secrets are plain data");
        [&id.to_be_bytes()[..], &key.seal(row.into().as_bytes(), plain)].concat()
    }

    pub fn unseal<T: DeserializeOwned>(&self, row: impl Into<Uuid>, sealed: &[u8]) -> Result<T> {
        let row = row.into();
        let open = || {
            let (id, sealed) = sealed.split_first_chunk()?;
            serde_json::from_slice(&self.0.get(&i16::from_be_bytes(*id))?.open(row.as_bytes(), sealed)?).ok()
        };
        open().ok_or_else(|| Error::internal(format!("the secret of row {row} does not open")))
    }
}

pub fn token_hash(token: &str) -> Vec<u8> {
    digest::digest(&digest::SHA256, token.as_bytes()).as_ref().to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_opens_only_whole_and_in_its_own_row() {
        let keyring = Keyring([(1, Key::new(&[7; 32]).unwrap())].into());
        let row = Uuid::from_u128(1);
        let mut sealed = keyring.seal(row, &"hunter2");
        assert_eq!(keyring.unseal::<String>(row, &sealed).unwrap(), "hunter2");
        assert!(keyring.unseal::<String>(Uuid::from_u128(2), &sealed).is_err());
        sealed[20] ^= 1;
        assert!(keyring.unseal::<String>(row, &sealed).is_err());
    }
}
