//! The client's side of a SCRAM-SHA-256 login (RFC 5802 and 7677).
//!
//! The driver has this too, but it runs PBKDF2 on the password for every connection. Here the result is cached.

use std::num::NonZeroU32;

use base64::{Engine, prelude::BASE64_STANDARD};

use super::Login;
use crate::{
    SaltedPassword, random_bytes,
    verifier::{Key, ROUNDS, sign, stored_key},
};

/// The server chooses the iteration count, so it is capped to limit our CPU time.
const MAX_ROUNDS: u32 = 100_000;

impl Login {
    fn salted_for(&self, salt: &[u8], rounds: NonZeroU32) -> Key {
        let kept = self.salted.as_ref().filter(|_| rounds == ROUNDS && salt == self.password.salt());
        let kept = kept.and_then(SaltedPassword::key);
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
            // Tells a server that supports channel binding that its offer was stripped in transit.
            Some(_) => (Self::PLAIN, "y,,", Vec::new()),
            None => (Self::PLAIN, "n,,", Vec::new()),
        };
        Self { mechanism, header, binding, nonce: hex::encode(random_bytes::<18>()) }
    }

    pub(super) fn opening(&self) -> String {
        format!("{}n=,r={}", self.header, self.nonce)
    }

    /// The client's final message, and the signature to expect from a server that knows the password.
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
