//! Learns where a schema tenant has what its release expects in `public`.

use std::collections::HashMap;

use tenantry_tenant_schema::{EXTENSIONS_SCHEMA, Ident, Placement};
use tokio_postgres::{Client, Error, types::Type};

use crate::{Release, script::Home};

const OF_EXTENSIONS: &str = "
    SELECT DISTINCT name::text, nspname::text
    FROM pg_catalog.pg_depend, pg_catalog.pg_namespace n, LATERAL (
        SELECT tableoid, relname, relnamespace FROM pg_catalog.pg_class WHERE oid = objid
        UNION ALL SELECT tableoid, typname, typnamespace FROM pg_catalog.pg_type WHERE oid = objid
        UNION ALL SELECT tableoid, proname, pronamespace FROM pg_catalog.pg_proc WHERE oid = objid
        UNION ALL SELECT tableoid, oprname, oprnamespace FROM pg_catalog.pg_operator WHERE oid = objid
        UNION ALL SELECT tableoid, opcname, opcnamespace FROM pg_catalog.pg_opclass WHERE oid = objid
        UNION ALL SELECT tableoid, opfname, opfnamespace FROM pg_catalog.pg_opfamily WHERE oid = objid
        UNION ALL SELECT tableoid, collname, collnamespace FROM pg_catalog.pg_collation WHERE oid = objid
        UNION ALL SELECT tableoid, cfgname, cfgnamespace FROM pg_catalog.pg_ts_config WHERE oid = objid
        UNION ALL SELECT tableoid, dictname, dictnamespace FROM pg_catalog.pg_ts_dict WHERE oid = objid
        UNION ALL SELECT tableoid, tmplname, tmplnamespace FROM pg_catalog.pg_ts_template WHERE oid = objid
    ) AS member (class, name, space)
    WHERE refclassid = 'pg_catalog.pg_extension'::pg_catalog.regclass AND deptype = 'e' AND class = classid
      AND n.oid = space AND nspname = ANY ($1)";

/// `None` if the tenant's schema is `public`.
pub(super) async fn find(client: &Client, placement: &Placement, release: &Release) -> Result<Option<Home>, Error> {
    let scripts = || release.migrations().iter().map(|migration| &migration.script);
    if placement.schema.as_str() == "public" {
        return Ok(None);
    }
    let mut of_extensions = HashMap::new();
    if scripts().any(|script| !script.extensions.is_empty()) {
        let schemas: Vec<_> = placement.borrowed().iter().map(Ident::as_str).chain([EXTENSIONS_SCHEMA]).collect();
        let rows = client.query_typed(OF_EXTENSIONS, &[(&schemas, Type::NAME_ARRAY)]).await?;
        of_extensions.extend(rows.iter().filter_map(|row| Some((row.get(0), Ident::new(row.get(1)).ok()?))));
    }
    let names = scripts().flat_map(|script| &script.given_names);
    let own = names.filter(|name| of_extensions.contains_key(*name)).cloned().collect();
    Ok(Some(Home { schema: placement.schema.clone(), path: placement.search_path(), of_extensions, own }))
}
