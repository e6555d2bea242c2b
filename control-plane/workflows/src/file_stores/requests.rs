//! Writing, reading and releasing contents for the Storage API.

use std::{io, ops::Range, sync::Arc};

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, future::try_join_all};
use tenantry_jobs::Stop;
use tenantry_ops::Store;
use tenantry_protocol::{ByteStream, FileError, Files, TenantRecord};
use tenantry_tenant_schema::TenantId;
use tokio_util::io::{ReaderStream, StreamReader};
use uuid::Uuid;

use super::{AT_ONCE, FileStores, are_one, carry, key, records};

const CHUNK_BYTES: usize = 64 << 10;

fn unavailable(stop: Stop) -> FileError {
    FileError::Unavailable(stop.into_refusal().to_string())
}

#[async_trait]
impl Files for FileStores {
    async fn write(&self, tenant: &TenantRecord, version: Uuid, content: ByteStream) -> Result<(), FileError> {
        let home = self.home_of(&tenant.files).map_err(FileError::NoStore)?;
        let store = match tenant.files.stores.iter().any(|address| address == home) {
            true => self.open(home).await,
            false => self.open_for_writing(tenant.id, home).await,
        };
        let store = store.map_err(unavailable)?;
        let mut input_error = None;
        let content = content.map_err(|error| {
            input_error = Some(error);
            io::Error::other("the upload broke off")
        });
        let written = store.upload(&key(tenant.id, version), StreamReader::new(content)).await;
        if let Some(error) = input_error {
            return Err(FileError::Input(error));
        }
        written.map_err(|error| FileError::Unavailable(error.to_string()))?;
        if self.named.len() > 1 {
            self.follow_move(tenant.id, version, (home, store)).await.map_err(unavailable)?;
        }
        Ok(())
    }

    fn write_memory(&self, tenant: &TenantRecord) -> usize {
        self.home_of(&tenant.files).ok().and_then(|home| self.named.get(home)).map_or(0, |url| url.upload_memory())
    }

    async fn read(
        &self,
        tenant: &TenantRecord,
        version: Uuid,
        range: Option<Range<u64>>,
    ) -> Result<ByteStream, FileError> {
        match self.find(tenant.id, &tenant.files, version, range).await.map_err(unavailable)? {
            Some(content) => Ok(ReaderStream::with_capacity(content, CHUNK_BYTES).boxed()),
            None => Err(self.home_of(&tenant.files).map_or_else(FileError::NoStore, |_| FileError::Missing)),
        }
    }

    async fn release(&self, tenant: &TenantRecord, versions: Vec<Uuid>) {
        if !versions.is_empty()
            && let Err(cause) = self.delete(tenant, &versions).await
        {
            tracing::warn!(?cause, tenant_id = %tenant.id, "cannot delete files' contents; a sweep will");
            let _ = records::release_later(self.catalog.db(), tenant.id, &versions).await;
        }
    }
}

impl FileStores {
    /// A move takes along what its old store has after the switch. An upload that ends later follows by itself.
    async fn follow_move(&self, tenant: TenantId, version: Uuid, written: (&str, Arc<Store>)) -> Result<(), Stop> {
        let (address, store) = written;
        let places = match self.places(tenant).await {
            // No move goes on without the catalog.
            Err(Stop::Interrupted(_)) => return Ok(()),
            places => places?,
        };
        let Some(home) = self.home_of(&places).ok().filter(|home| *home != address) else { return Ok(()) };
        let carried = async {
            let home = self.open_for_writing(tenant, home).await?;
            if !are_one(&store, &home).await? {
                carry(&store, &home, &key(tenant, version)).await?;
            }
            Ok(())
        };
        let carried = carried.await;
        if carried.is_err() {
            // The upload fails, and leaves nothing in a region that the tenant has left.
            store.delete(&key(tenant, version)).await?;
        }
        carried
    }

    async fn delete(&self, tenant: &TenantRecord, versions: &[Uuid]) -> Result<(), Stop> {
        if !records::kept_for(self.catalog.db(), tenant.id).await?.is_zero() {
            return Ok(records::keep(self.catalog.db(), tenant.id, versions).await?);
        }
        let mut addresses = self.places(tenant.id).await?.stores;
        let home = self.home_of(&tenant.files).ok().map(str::to_owned);
        addresses.extend(home.filter(|home| !addresses.contains(home)));
        for batch in versions.chunks(AT_ONCE) {
            // The rows have gone, so a copy that takes its hold after this does not have them. A restore brings them
            // back and keeps the contents that it finds, so each batch asks again.
            if records::is_held(self.catalog.db(), tenant.id).await? {
                return Ok(records::release_later(self.catalog.db(), tenant.id, versions).await?);
            }
            let keys: Vec<_> = batch.iter().map(|version| key(tenant.id, *version)).collect();
            for address in &addresses {
                let store = self.open(address).await?;
                try_join_all(keys.iter().map(|key| store.delete(key))).await?;
            }
        }
        Ok(())
    }
}
