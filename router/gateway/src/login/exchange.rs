//! A client's socket before it has logged in. Nothing is read ahead, so no byte that was sent in the clear can pass
//! for one that TLS has protected.

use std::net::IpAddr;

use base64::{Engine, prelude::BASE64_STANDARD};
use tenantry_router_core::Certificate;
use tenantry_tenant_schema::{ScramVerifier, Socket, random_bytes};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    error::{Result, Stop, violation},
    message::{Output, Reader},
};

/// PostgreSQL's own limit.
const MAX_BYTES: u32 = 10_000;
const PLAIN: &str = "SCRAM-SHA-256";
const BOUND: &str = "SCRAM-SHA-256-PLUS";

pub(super) struct Exchange {
    pub socket: Box<dyn Socket>,
    pub peer: IpAddr,
    pub output: Output,
    pub is_encrypted: bool,
    /// The hash of the certificate that the client was shown.
    binding: Option<Vec<u8>>,
}

impl Exchange {
    pub(super) fn new(socket: Box<dyn Socket>, peer: IpAddr) -> Self {
        Self { socket, peer, output: Output::default(), is_encrypted: false, binding: None }
    }

    pub(super) async fn flush(&mut self) -> Result {
        self.socket.write_all(&std::mem::take(&mut self.output.0)).await?;
        Ok(self.socket.flush().await?)
    }

    /// With `needs_alpn`, the client must name the protocol, as it must where it starts TLS unasked.
    pub(super) async fn start_tls(&mut self, certificate: &Certificate, needs_alpn: bool) -> Result {
        let (acceptor, binding) = certificate.for_postgres();
        let secured = acceptor.accept(std::mem::replace(&mut self.socket, Box::new(tokio::io::empty()))).await?;
        if needs_alpn && secured.get_ref().1.alpn_protocol().is_none() {
            return Err(Stop::Closed);
        }
        (self.socket, self.is_encrypted, self.binding) = (Box::new(secured), true, binding);
        Ok(())
    }

    /// A length, and the body that it announces.
    pub(super) async fn read_packet(&mut self) -> Result<Vec<u8>> {
        self.flush().await?;
        let length = self.socket.read_u32().await?;
        if !(4..=MAX_BYTES).contains(&length) {
            return Err(violation("invalid length of startup packet"));
        }
        let mut body = vec![0; length as usize - 4];
        self.socket.read_exact(&mut body).await?;
        Ok(body)
    }

    /// Sends an authentication request of this kind, and returns the client's answer.
    pub(super) async fn ask(&mut self, kind: u32, content: &[u8]) -> Result<Vec<u8>> {
        self.output.message(b'R', &[&kind.to_be_bytes(), content]);
        self.flush().await?;
        match self.socket.read_u8().await? {
            b'p' => self.read_packet().await,
            b'X' => Err(Stop::Closed),
            _ => Err(violation("expected a password")),
        }
    }

    /// The server's side of SCRAM-SHA-256 (RFC 5802 and 7677). Returns whether the client knows the password.
    pub(super) async fn scram(&mut self, verifier: &ScramVerifier) -> Result<bool> {
        const START: u32 = 10;
        const CONTINUE: u32 = 11;
        const FINAL: u32 = 12;
        let malformed = || violation("malformed SCRAM message");
        let offer = if self.binding.is_some() { format!("{BOUND}\0{PLAIN}\0\0") } else { format!("{PLAIN}\0\0") };
        let first = self.ask(START, offer.as_bytes()).await?;
        let (mechanism, header, opening) = read_first(&first).ok_or_else(malformed)?;
        let binding = match (mechanism, header, &self.binding) {
            (BOUND, "p=tls-server-end-point,,", Some(binding)) => binding.clone(),
            // `y` says that the client saw no offer of channel binding. If we made one, it was removed on the way.
            (PLAIN, "n,,", _) | (PLAIN, "y,,", None) => Vec::new(),
            _ => return Err(violation("SCRAM channel binding negotiation error")),
        };
        let their_nonce = opening.split(',').find_map(|field| field.strip_prefix("r=")).ok_or_else(malformed)?;
        let nonce = format!("{their_nonce}{}", BASE64_STANDARD.encode(random_bytes::<18>()));
        let challenge = verifier.challenge(&nonce);

        let last = self.ask(CONTINUE, challenge.as_bytes()).await?;
        let (answer, proof) =
            str::from_utf8(&last).ok().and_then(|last| last.rsplit_once(",p=")).ok_or_else(malformed)?;
        let channel = BASE64_STANDARD.encode([header.as_bytes(), &binding].concat());
        let signature = verifier.check(&format!("{opening},{challenge},{answer}"), proof);
        let Some(signature) = signature.filter(|_| answer == format!("c={channel},r={nonce}")) else {
            return Ok(false);
        };
        self.output.message(b'R', &[&FINAL.to_be_bytes(), signature.as_bytes()]);
        Ok(true)
    }
}

/// The mechanism, the GS2 header and the rest of a client's first message.
fn read_first(body: &[u8]) -> Option<(&str, &str, &str)> {
    let mut reader = Reader(body);
    let mechanism = str::from_utf8(reader.text()?).ok()?;
    let message = str::from_utf8(reader.value()??).ok()?;
    let (header, opening) = message.split_at(message.find(",,")? + 2);
    Some((mechanism, header, opening))
}
