//! The SCRAM-SHA-256 verifier that PostgreSQL stores for a password, and the keys that it is derived from.

use std::{
    collections::BTreeMap,
    num::NonZeroU32,
    sync::{Mutex, PoisonError},
};

use aws_lc_rs::{digest, hmac, pbkdf2};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

use crate::Secret;

/// PostgreSQL's default, and the fewest that some drivers accept.
pub(crate) const ROUNDS: NonZeroU32 = NonZeroU32::new(4096).expect("it is not zero");
const MAX_REMEMBERED: usize = 50_000;

pub(crate) type Key = [u8; 32];

/// SCRAM's `SaltedPassword`: the result of PBKDF2 for a [verifier](Secret::scram_verifier). With it, a login costs a
/// few hashes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SaltedPassword(Secret);

impl SaltedPassword {
    pub(crate) fn key(&self) -> Option<Key> {
        hex::decode(self.0.expose()).ok()?.try_into().ok()
    }
}

pub(crate) fn sign(key: &[u8], text: &[u8]) -> Key {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text);
    tag.as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

pub(crate) fn stored_key(client_key: &Key) -> digest::Digest {
    digest::digest(&digest::SHA256, client_key)
}

impl Secret {
    /// Derived from the password, so every process writes the same verifier. That is safe for generated passwords,
    /// which are all different.
    pub(crate) fn salt(&self) -> Vec<u8> {
        sign(self.expose().as_bytes(), b"tenantry salt")[..16].to_vec()
    }

    pub(crate) fn stretched(&self, salt: &[u8], rounds: NonZeroU32) -> Key {
        static KNOWN: Mutex<BTreeMap<(Key, NonZeroU32), Key>> = Mutex::new(BTreeMap::new());
        let known = || KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
        let name = (sign(self.expose().as_bytes(), salt), rounds);
        if let Some(key) = known().get(&name) {
            return *key;
        }
        // PostgreSQL takes a password as it is where SASLprep refuses it.
        let password = stringprep::saslprep(self.expose()).unwrap_or(self.expose().into());
        let mut key = Key::default();
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, rounds, salt, password.as_bytes(), &mut key);
        let mut known = known();
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        known.insert(name, key);
        key
    }

    pub fn salted(&self) -> SaltedPassword {
        SaltedPassword(hex::encode(self.stretched(&self.salt(), ROUNDS)).into())
    }

    /// What PostgreSQL stores for this password, so that the password itself is in no statement and no server log.
    pub fn scram_verifier(&self) -> String {
        let salt = self.salt();
        let salted = self.stretched(&salt, ROUNDS);
        let stored_key = stored_key(&sign(&salted, b"Client Key"));
        let server_key = sign(&salted, b"Server Key");
        let [salt, stored_key, server_key] =
            [&salt[..], stored_key.as_ref(), &server_key].map(|part| BASE64_STANDARD.encode(part));
        format!("SCRAM-SHA-256${ROUNDS}:{salt}${stored_key}:{server_key}")
    }
}
