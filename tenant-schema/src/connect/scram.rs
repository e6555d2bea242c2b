//! SCRAM-SHA-256 (RFC 5802 and 7677): what PostgreSQL stores for a password, and a client's side of a login.
//!
//! The driver has this too, but it stretches the password anew for each connection. Here the result is kept.

use std::{
    collections::BTreeMap,
    num::NonZeroU32,
    sync::{Mutex, PoisonError},
};

use aws_lc_rs::{digest, hmac, pbkdf2};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

use super::Login;
use crate::{Secret, random_bytes};

/// PostgreSQL's default, and the fewest that some drivers accept.
const ROUNDS: NonZeroU32 = NonZeroU32::new(4096).expect("it is not zero");
/// The server chooses the rounds, and we do the work.
const MAX_ROUNDS: u32 = 100_000;
const MAX_REMEMBERED: usize = 50_000;

type Key = [u8; 32];

/// A password after the rounds of its [verifier](Secret::scram_verifier). With it, a login costs a few hashes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SaltedPassword(Secret);

fn sign(key: &[u8], text: &[u8]) -> Key {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text);
    tag.as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

fn stored_key(client_key: &Key) -> digest::Digest {
    digest::digest(&digest::SHA256, client_key)
}

impl Secret {
    /// It follows from the password, so every process writes the same verifier. That is sound for generated
    /// passwords, of which no two are alike.
    fn salt(&self) -> Vec<u8> {
        sign(self.expose().as_bytes(), b"tenantry salt")[..16].to_vec()
    }

    fn stretched(&self, salt: &[u8], rounds: NonZeroU32) -> Key {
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

impl Login {
    fn salted_for(&self, salt: &[u8], rounds: NonZeroU32) -> Key {
        let kept = self.salted.as_ref().filter(|_| rounds == ROUNDS && salt == self.password.salt());
        let kept = kept.and_then(|salted| hex::decode(salted.0.expose()).ok()?.try_into().ok());
        kept.unwrap_or_else(|| self.password.stretched(salt, rounds))
    }
}

/// One login, from the client's first message to its proof.
pub(super) struct Exchange {
    pub mechanism: &'static str,
    header: &'static str,
    binding: Vec<u8>,
    nonce: String,
}

impl Exchange {
    pub(super) const PLAIN: &str = "SCRAM-SHA-256";
    pub(super) const BOUND: &str = "SCRAM-SHA-256-PLUS";

    /// `binding` is the hash of the server's certificate, on a connection that has one.
    pub(super) fn new(binding: Option<Vec<u8>>, server_binds: bool) -> Self {
        let (mechanism, header, binding) = match binding {
            Some(binding) if server_binds => (Self::BOUND, "p=tls-server-end-point,,", binding),
            // This tells a server that does bind that its offer was removed on the way.
            Some(_) => (Self::PLAIN, "y,,", Vec::new()),
            None => (Self::PLAIN, "n,,", Vec::new()),
        };
        Self { mechanism, header, binding, nonce: hex::encode(random_bytes::<18>()) }
    }

    pub(super) fn opening(&self) -> String {
        format!("{}n=,r={}", self.header, self.nonce)
    }

    /// The answer to the server's challenge, and the last words of a server that knows the password too.
    pub(super) fn answer(&self, login: &Login, challenge: &[u8]) -> Result<(String, String), &'static str> {
        const MALFORMED: &str = "its SCRAM challenge is malformed";
        let challenge = std::str::from_utf8(challenge).map_err(|_| MALFORMED)?;
        let mut fields = challenge.split(',');
        let mut field = |name: &str| fields.next().and_then(|field| field.strip_prefix(name)).ok_or(MALFORMED);
        let (nonce, salt, rounds) = (field("r=")?, field("s=")?, field("i=")?);
        let salt = BASE64_STANDARD.decode(salt).map_err(|_| MALFORMED)?;
        let rounds: NonZeroU32 = rounds.parse().map_err(|_| MALFORMED)?;
        if !nonce.starts_with(&self.nonce) {
            return Err("its SCRAM challenge is for another login");
        }
        if rounds.get() > MAX_ROUNDS {
            return Err("it asks for more than 100,000 rounds of SCRAM");
        }

        let salted = login.salted_for(&salt, rounds);
        let channel = BASE64_STANDARD.encode([self.header.as_bytes(), &self.binding].concat());
        let answer = format!("c={channel},r={nonce}");
        let transcript = format!("n=,r={},{challenge},{answer}", self.nonce);
        let client_key = sign(&salted, b"Client Key");
        let signature = sign(stored_key(&client_key).as_ref(), transcript.as_bytes());
        let proof: Vec<u8> = client_key.iter().zip(signature).map(|(key, signature)| key ^ signature).collect();
        let expected = sign(&sign(&salted, b"Server Key"), transcript.as_bytes());
        Ok((format!("{answer},p={}", BASE64_STANDARD.encode(proof)), format!("v={}", BASE64_STANDARD.encode(expected))))
    }
}
