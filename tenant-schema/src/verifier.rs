//! The SCRAM-SHA-256 verifier that PostgreSQL stores for a password, and the keys that it is derived from.

use std::{
    collections::BTreeMap,
    num::NonZeroU32,
    sync::{LazyLock, Mutex, PoisonError},
};

use aws_lc_rs::{constant_time::verify_slices_are_equal, digest, hmac, pbkdf2};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

use crate::{Secret, random_bytes};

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
        let ScramVerifier { salt, stored_key, server_key } = ScramVerifier::of(self);
        let [salt, stored_key, server_key] =
            [&salt[..], &stored_key, &server_key].map(|part| BASE64_STANDARD.encode(part));
        format!("SCRAM-SHA-256${ROUNDS}:{salt}${stored_key}:{server_key}")
    }
}

/// What a server needs to check a login.
pub struct ScramVerifier {
    salt: Vec<u8>,
    stored_key: Vec<u8>,
    server_key: Key,
}

impl ScramVerifier {
    pub fn of(password: &Secret) -> Self {
        let salt = password.salt();
        let salted = password.stretched(&salt, ROUNDS);
        let stored_key = stored_key(&sign(&salted, b"Client Key")).as_ref().to_vec();
        Self { salt, stored_key, server_key: sign(&salted, b"Server Key") }
    }

    /// One that no password fits, with a salt that is the same each time, so a client cannot tell it from a real one.
    pub fn decoy(user: &str) -> Self {
        static KEY: LazyLock<Key> = LazyLock::new(random_bytes);
        Self { salt: sign(&*KEY, user.as_bytes())[..16].to_vec(), stored_key: Vec::new(), server_key: Key::default() }
    }

    /// The server's first message.
    pub fn challenge(&self, nonce: &str) -> String {
        format!("r={nonce},s={},i={ROUNDS}", BASE64_STANDARD.encode(&self.salt))
    }

    /// The server's last message, if the client's proof is right.
    pub fn check(&self, transcript: &str, proof: &str) -> Option<String> {
        let mut client_key: Key = BASE64_STANDARD.decode(proof).ok()?.try_into().ok()?;
        let signature = sign(&self.stored_key, transcript.as_bytes());
        client_key.iter_mut().zip(signature).for_each(|(key, signature)| *key ^= signature);
        verify_slices_are_equal(stored_key(&client_key).as_ref(), &self.stored_key).ok()?;
        Some(format!("v={}", BASE64_STANDARD.encode(sign(&self.server_key, transcript.as_bytes()))))
    }
}
