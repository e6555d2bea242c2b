//! Sets and checks the application's privileges in a tenant.

use serde::Serialize;
use tenantry_tenant_schema::{OWN_TABLE_SQL, Placement, literal};
use tokio_postgres::{Client, Error};

use super::{change::Privilege, names::Kind};
use crate::Finding;

/// Grants, then revokes, and last grants on columns, which a revoke on their table takes with it.
const STATEMENTS: &str = "
    SELECT format(CASE WHEN revokes THEN 'REVOKE %s ON %s %s FROM %s' ELSE 'GRANT %s ON %s %s TO %s' END,
                  string_agg(privilege, ', '), kind, written, app), revokes::int
    FROM given, change GROUP BY revokes, kind, written, app
    UNION ALL
    SELECT format('GRANT %s (%I) ON %s TO %s', pair->>0, attname, written, app), 2
    FROM given, match, jsonb_array_elements(columns) AS pair, pg_catalog.pg_attribute
    WHERE kind = 'table' AND attrelid = match.oid AND attname = pair->>1
    ORDER BY 2";

/// Revokes on partitions what is revoked on their parent, or the login could query a partition directly.
const PARTITIONS: &str = "
    SELECT format('REVOKE %s ON %s FROM %s', privilege, c.oid::regclass, app)
    FROM given, pg_catalog.pg_class c, unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) AS privilege
    WHERE c.oid = ANY (ARRAY(SELECT inhrelid FROM pg_catalog.pg_inherits))
      AND relowner = owner AND relispartition AND relkind IN ('r', 'p', 'f') AND has_table_privilege(app, c.oid, privilege)
      AND NOT has_table_privilege(app, pg_partition_root(c.oid), privilege)";

const HELD: &str = "
    SELECT DISTINCT number FROM given, change WHERE CASE kind
        WHEN 'table' THEN has_table_privilege(app, oid, privilege)
        WHEN 'sequence' THEN has_sequence_privilege(app, oid, privilege)
        WHEN 'schema' THEN has_schema_privilege(app, oid, privilege)
        ELSE has_function_privilege(app, oid, privilege) END
    ORDER BY 1";

/// What belongs to an extension or to PostgreSQL is not missing, and neither is what lies in a schema that is not there.
const MISSING: &str = "
    SELECT number FROM given, rule r
    WHERE number NOT IN (SELECT number FROM by_name) AND (r.schema = '' OR r.schema IN (SELECT schema FROM space))
      AND NOT EXISTS (SELECT FROM pg_catalog.pg_class c WHERE relname = name AND (relowner <> owner OR {own_table}))
      AND NOT EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = name AND proowner <> owner)
      AND NOT EXISTS (SELECT FROM pg_catalog.pg_namespace WHERE nspname = name)
    ORDER BY 1";

/// What to set on one object, or with no name on all of its kind that no rule names.
#[derive(Clone, Debug, Serialize)]
pub(super) struct Rule {
    pub kind: Kind,
    pub schema: Option<String>,
    pub name: Option<String>,
    pub arguments: Option<Vec<String>>,
    /// It is for the objects that this transaction has made.
    pub only_new: bool,
    pub revoked: Vec<Privilege>,
    pub granted: Vec<Privilege>,
    /// Where a revoked privilege is kept.
    pub columns: Vec<(Privilege, String)>,
}

impl Rule {
    pub(super) fn new(kind: Kind, schema: Option<String>) -> Self {
        let (revoked, granted, columns) = Default::default();
        Self { kind, schema, name: None, arguments: None, only_new: false, revoked, granted, columns }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.revoked.is_empty() && self.granted.is_empty()
    }
}

fn given_sql(rules: &[&Rule], placement: &Placement) -> String {
    let [rules, owner, app] =
        [serde_json::json!(rules).to_string(), placement.owner().to_string(), placement.app().to_string()]
            .map(|text| literal(&text));
    let schema = literal(placement.schema.as_str());
    format!(
        "WITH given (rules, owner, app, schema) AS (SELECT {rules}::jsonb, {owner}::regrole, {app}::regrole, {schema}::name)"
    )
}

fn query_sql(rules: &[&Rule], placement: &Placement, query: &str) -> String {
    let rest = format!("{} {query}", include_str!("matches.sql")).replace("{own_table}", OWN_TABLE_SQL);
    format!("{},\n{rest}", given_sql(rules, placement))
}

#[derive(Debug)]
pub(crate) struct Rules(pub(super) Vec<Rule>);

impl Rules {
    /// For the owner. A template's application has no privileges, and must get none that a clone would keep.
    pub(crate) fn apply_sql(&self, placement: &Placement) -> String {
        let rules: Vec<_> = self.0.iter().collect();
        let body = format!(
            "DECLARE statement text; BEGIN
                 IF NOT has_schema_privilege({}, {}, 'USAGE') THEN RETURN; END IF;
                 FOR statement IN {} LOOP EXECUTE statement; END LOOP;
                 FOR statement IN {} {PARTITIONS} LOOP EXECUTE statement; END LOOP;
             END",
            literal(placement.app().as_str()),
            literal(placement.schema.as_str()),
            query_sql(&rules, placement, STATEMENTS),
            given_sql(&[], placement),
        );
        format!("SET LOCAL jit = off; DO {};", literal(&body))
    }

    pub(crate) fn losses(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter(|rule| !rule.revoked.is_empty() && !rule.only_new).map(|rule| {
            let privileges: Vec<_> = rule.revoked.iter().map(|privilege| privilege.word()).collect();
            let all = || format!("{:?}s in {}", rule.kind, rule.schema.as_deref().unwrap_or_default()).to_lowercase();
            let but = if rule.columns.is_empty() { "" } else { " but for some columns" };
            format!("{} on {}{but}", privileges.join(", "), rule.name.clone().unwrap_or_else(all))
        })
    }
}

/// What the application's login may not do in a tenant that has run a whole release.
#[derive(Debug, Default)]
pub struct Narrowing {
    /// Each rule, with the finding to report if it is not in effect.
    pub(super) denied: Vec<(Rule, Finding)>,
    /// The objects that grants and revokes name, and that no statement was seen to create.
    pub(super) assumed: Vec<(Rule, Finding)>,
}

impl Narrowing {
    pub fn is_empty(&self) -> bool {
        self.denied.is_empty() && self.assumed.is_empty()
    }

    pub(crate) fn denied_rules(&self) -> Rules {
        Rules(self.denied.iter().map(|(rule, _)| rule.clone()).collect())
    }

    /// Statements for the owner of storage that another tool has migrated.
    pub fn apply_sql(&self, placement: &Placement) -> String {
        let rules = self.denied_rules();
        if rules.0.is_empty() { String::new() } else { rules.apply_sql(placement) }
    }

    /// The grants and revokes that would have failed in psql, because their object does not exist.
    pub async fn misnamed(&self, client: &Client, placement: &Placement) -> Result<Vec<Finding>, Error> {
        pick(&self.assumed, MISSING, client, placement).await
    }

    pub(crate) async fn not_in_effect(&self, client: &Client, placement: &Placement) -> Result<Vec<Finding>, Error> {
        let found = pick(&self.denied, HELD, client, placement).await?.into_iter();
        Ok(found.map(|finding| finding.help("repeat the REVOKE in a new file, and run `tenantry migrate`")).collect())
    }
}

/// The findings of the rules whose numbers the query returns.
async fn pick(
    rules: &[(Rule, Finding)],
    query: &str,
    client: &Client,
    placement: &Placement,
) -> Result<Vec<Finding>, Error> {
    if rules.is_empty() {
        return Ok(Vec::new());
    }
    let sql = query_sql(&rules.iter().map(|(rule, _)| rule).collect::<Vec<_>>(), placement, query);
    let rows = client.query_typed(&sql, &[]).await?;
    Ok(rows.iter().filter_map(|row| Some(rules.get(row.get::<_, i64>(0) as usize - 1)?.1.clone())).collect())
}
