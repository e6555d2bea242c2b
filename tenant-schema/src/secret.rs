use std::fmt;

use aws_lc_rs::{digest, hmac};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

/// A password or token. It has no `Display`, and its `Debug` hides it.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    /// 256 random bits, in characters that no URL or shell needs escaped.
    pub fn generate() -> Self {
        Self(hex::encode(random_bytes::<32>()))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// What PostgreSQL stores for this password, so that the password itself is in no statement and no server log.
    ///
    /// One SCRAM round halves the cost of connecting. It is sound only for generated passwords, to whose 256 bits
    /// stretching adds nothing.
    pub fn scram_verifier(&self) -> String {
        let sign = |key: &[u8], text: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text);
        let salt = random_bytes::<16>();
        let salted = sign(self.0.as_bytes(), &[&salt[..], &1u32.to_be_bytes()].concat());
        let stored_key = digest::digest(&digest::SHA256, sign(salted.as_ref(), b"Client Key").as_ref());
        let server_key = sign(salted.as_ref(), b"Server Key");
        let [salt, stored_key, server_key] =
            [&salt[..], stored_key.as_ref(), server_key.as_ref()].map(|part| BASE64_STANDARD.encode(part));
        format!("SCRAM-SHA-256$1:{salt}${stored_key}:{server_key}")
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(…)")
    }
}

/// Bytes from the system's secure generator.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a random number generator");
    bytes
}
