//! Compressing and encrypting what goes into a store, in forms that stock `zstd` and `age` can open.

use std::{
    io::{self, BufReader, Read, Write},
    iter,
};

use age::{Decryptor, Encryptor, scrypt, secrecy::ExposeSecret, x25519};
use aws_lc_rs::digest::{Context, SHA256};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tenantry_tenant_schema::Secret;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::oneshot,
};

use crate::{
    Error, Reader,
    stream::{CHUNK_BYTES, stream_error, through_thread},
};

/// The size and SHA-256 of an object as it lies in the store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub size: u64,
    pub sha256: String,
}

/// age identities. The last encrypts, and any decrypts.
///
/// Their public halves are kept as secret as the rest, so whoever can write to the store still cannot forge an object.
#[derive(Clone)]
pub struct Keys(Vec<x25519::Identity>);

impl Keys {
    #[expect(deprecated, reason = "the stock age of most distributions cannot open the post-quantum kind")]
    pub fn generate() -> Secret {
        x25519::Identity::generate().to_string().expose_secret().to_owned().into()
    }

    pub fn new(identities: &[Secret]) -> Result<Self, Error> {
        let keys = identities.iter().map(|identity| identity.expose().parse().ok()).collect::<Option<Vec<_>>>();
        keys.filter(|keys| !keys.is_empty())
            .map(Self)
            .ok_or_else(|| Error::Failed("the backup keys cannot be read".into()))
    }

    /// An age identity file, encrypted with `passphrase`. That has 256 random bits, so it needs no stretching.
    pub fn lock(identities: &[Secret], passphrase: &Secret) -> Vec<u8> {
        let mut recipient = scrypt::Recipient::new(passphrase.expose().into());
        recipient.set_work_factor(10);
        let file: String = identities.iter().map(|identity| format!("{}\n", identity.expose())).collect();
        age::encrypt(&recipient, file.as_bytes()).expect("encrypting into memory cannot fail")
    }

    /// `None` if the passphrase is wrong or the file is damaged.
    pub fn unlock(file: &[u8], passphrase: &Secret) -> Option<Vec<Secret>> {
        let mut identity = scrypt::Identity::new(passphrase.expose().into());
        identity.set_max_work_factor(18);
        Some(
            String::from_utf8(age::decrypt(&identity, file).ok()?)
                .ok()?
                .lines()
                .map(|line| line.to_owned().into())
                .collect(),
        )
    }

    /// Compresses and encrypts a stream. The fingerprint arrives once it has ended without an error.
    pub fn seal(&self, plain: impl AsyncRead + Send + Unpin + 'static) -> (Reader, oneshot::Receiver<Fingerprint>) {
        let recipient = self.0.last().expect("never empty").to_public();
        let (report, fingerprint) = oneshot::channel();
        let sealed = through_thread(plain, move |plain, output| {
            let encryptor = Encryptor::with_recipients(iter::once(&recipient as _)).map_err(io::Error::other)?;
            let mut compressor = zstd::Encoder::new(encryptor.wrap_output(Fingerprinter::new(output))?, 3)?;
            io::copy(&mut BufReader::with_capacity(CHUNK_BYTES, plain), &mut compressor)?;
            let _ = report.send(compressor.finish()?.finish()?.fingerprint());
            Ok(())
        });
        (sealed, fingerprint)
    }

    /// The stream fails if the object was changed, cut off or replaced. `name` is for the error.
    pub fn open(&self, name: &str, sealed: Reader, expected: Option<Fingerprint>) -> Reader {
        let keys = self.clone();
        let name = name.to_owned();
        through_thread(sealed, move |sealed, output| {
            let mut sealed = Fingerprinter::new(sealed);
            let result = keys.open_into(&mut sealed, output).and_then(|()| match expected {
                Some(expected) if expected != sealed.fingerprint() => {
                    Err(io::Error::other("its checksum is not the manifest's"))
                }
                _ => Ok(()),
            });
            // An error of ours comes from the store, and says nothing about the object.
            result.map_err(|error| {
                io::Error::other(
                    error.downcast().unwrap_or_else(|cause| Error::Failed(format!("{name} is damaged: {cause}"))),
                )
            })
        })
    }

    fn open_into(&self, sealed: impl Read, output: &mut dyn Write) -> io::Result<()> {
        let explain = |error| match error {
            age::DecryptError::Io(error) => error,
            age::DecryptError::NoMatchingKeys => io::Error::other("none of this catalog's keys opens it"),
            other => io::Error::other(other.to_string()),
        };
        let decryptor = Decryptor::new_buffered(BufReader::new(sealed)).map_err(explain)?;
        zstd::stream::copy_decode(decryptor.decrypt(self.0.iter().map(|key| key as _)).map_err(explain)?, output)
    }

    pub async fn seal_json(&self, value: &impl Serialize) -> Result<Vec<u8>, Error> {
        let json = serde_json::to_vec(value).map_err(|error| Error::Failed(error.to_string()))?;
        read_all(self.seal(io::Cursor::new(json)).0).await
    }

    pub async fn open_json<T: DeserializeOwned>(&self, name: &str, sealed: Reader) -> Result<T, Error> {
        let json = read_all(self.open(name, sealed, None)).await?;
        serde_json::from_slice(&json).map_err(|error| {
            Error::Failed(format!("{name} cannot be read, perhaps being from a newer tenantry: {error}"))
        })
    }
}

pub(crate) async fn read_all(mut reader: Reader) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).await.map_err(stream_error)?;
    Ok(bytes)
}

/// Takes the fingerprint of what passes through.
struct Fingerprinter<T> {
    inner: T,
    digest: Context,
    size: u64,
}

impl<T> Fingerprinter<T> {
    fn new(inner: T) -> Self {
        Self { inner, digest: Context::new(&SHA256), size: 0 }
    }

    fn note(&mut self, bytes: &[u8]) -> usize {
        self.digest.update(bytes);
        self.size += bytes.len() as u64;
        bytes.len()
    }

    fn fingerprint(self) -> Fingerprint {
        Fingerprint { size: self.size, sha256: hex::encode(self.digest.finish()) }
    }
}

impl<T: Read> Read for Fingerprinter<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).map(|length| self.note(&buffer[..length]))
    }
}

impl<T: Write> Write for Fingerprinter<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.write(bytes).map(|length| self.note(&bytes[..length]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
