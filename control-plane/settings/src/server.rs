//! The settings of the server as a whole.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, ValueEnum, value_parser};
use ipnet::IpNet;
use tenantry_ops::StoreUrl;
use tenantry_tenant_schema::{AllowedExtensions, Isolation, Limits, Secret};

use crate::{
    access::AccessSettings,
    front_door::FrontDoorSettings,
    supabase_auth::SupabaseAuthSettings,
    values::{
        Discreet, domain, duration, host_and_port, milliseconds, network, positive, region_store, seconds_or_more,
        web_url,
    },
};

pub const WITHOUT_A_FLAG: &str = "`TENANTRY_PG_BIN` names folders of PostgreSQL's programs, separated as in `PATH`. \
                                  The usual `AWS_` variables configure an S3 store, and the `OTEL_` ones traces.";

/// What `dev` makes up for itself. clap does not check these, because it would repeat a bad value in its error.
#[derive(Args, Clone, Debug)]
pub struct Secrets {
    /// An empty PostgreSQL database, or an existing catalog
    #[arg(long, env = "TENANTRY_CATALOG_URL", hide_env_values = true, value_name = "URL")]
    pub catalog_url: Secret,
    /// 32 bytes in base64, such as from `openssl rand -base64 32`
    #[arg(long, env = "TENANTRY_MASTER_KEY", hide_env_values = true, value_name = "KEY")]
    pub master_key: Secret,
    /// To rotate the master key: the one that it replaces, for one start
    #[arg(long, env = "TENANTRY_PREVIOUS_MASTER_KEY", hide_env_values = true, value_name = "KEY")]
    pub previous_master_key: Option<Secret>,
    /// The operator's bearer token, of 32 ASCII characters or more
    #[arg(long, env = "TENANTRY_ADMIN_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    pub admin_token: Secret,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Settings")]
pub struct Settings {
    /// A TOML file of settings, below flags and variables [default: tenantry.toml in the working folder, if it exists]
    #[arg(long, env = "TENANTRY_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where the admin API and the metrics listen
    #[arg(long, env = "TENANTRY_ADMIN_LISTEN", default_value = "127.0.0.1:7400", value_name = "ADDRESS")]
    pub admin_listen: SocketAddr,
    /// Where tenant traffic listens
    #[arg(long, env = "TENANTRY_ROUTER_LISTEN", default_value = "127.0.0.1:7401", value_name = "ADDRESS")]
    pub router_listen: SocketAddr,
    /// Where PostgreSQL clients connect to the gateway [default: nowhere; in `dev`, 127.0.0.1:7402]
    #[arg(long, env = "TENANTRY_SQL_LISTEN", value_name = "ADDRESS")]
    pub sql_listen: Option<SocketAddr>,
    /// The gateway's HOST:PORT in the URLs that are handed out, such as a load balancer's [default: where it listens, with the base domain for 0.0.0.0]
    #[arg(long, env = "TENANTRY_SQL_ADDRESS", value_name = "ADDRESS", value_parser = host_and_port)]
    pub sql_address: Option<String>,
    /// This process's most clients at the gateway
    #[arg(long, env = "TENANTRY_SQL_MAX_CLIENTS", default_value = "10000", value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub sql_max_clients: u32,
    /// Tenants are at `<slug>.<this>`
    #[arg(long, env = "TENANTRY_BASE_DOMAIN", default_value = "localhost", value_name = "DOMAIN", value_parser = domain)]
    pub base_domain: String,
    /// Addresses or networks whose X-Forwarded-Host and X-Forwarded-For are believed
    #[arg(long, env = "TENANTRY_TRUSTED_PROXIES", value_delimiter = ',', value_name = "LIST", value_parser = network)]
    pub trusted_proxies: Vec<IpNet>,
    /// A PEM file with the certificate and its issuers, with which tenant traffic is encrypted; reloaded when it changes
    #[arg(long, env = "TENANTRY_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// A PEM file with that certificate's key, not encrypted; it may be the same file
    #[arg(long, env = "TENANTRY_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// How long a client has for a request's headers, and so how long an idle connection stays open
    #[arg(long, env = "TENANTRY_HEADER_TIMEOUT", default_value = "30s", value_name = "TIME", value_parser = seconds_or_more)]
    pub header_timeout: Duration,
    /// How long a client has for each MB of a body, and how long it may leave an answer unread
    #[arg(long, env = "TENANTRY_STALL_TIMEOUT", default_value = "30s", value_name = "TIME", value_parser = seconds_or_more)]
    pub stall_timeout: Duration,
    /// The memory for the bodies and answers of all requests together, from 128 MB on
    #[arg(long, env = "TENANTRY_REQUEST_MEMORY_MB", default_value = "384", value_name = "N", value_parser = value_parser!(u32).range(128..))]
    pub request_memory_mb: u32,
    /// Slugs that no tenant may take
    #[arg(long, env = "TENANTRY_RESERVED_SLUGS", value_delimiter = ',', default_value = "www", value_name = "LIST")]
    pub reserved_slugs: Vec<String>,
    /// The isolation of a tenant that is created without one: `database` or `schema`
    #[arg(long, env = "TENANTRY_ISOLATION", default_value = "database", value_name = "MODE")]
    pub isolation: Isolation,
    /// Finished tenants kept ready for each cluster and isolation, up to 1,000; 0 turns them off
    #[arg(long, env = "TENANTRY_SPARES", default_value = "3", value_name = "N", value_parser = value_parser!(i64).range(0..=1000))]
    pub spares: i64,
    /// Schema tenants in one host database, from 1 to 10,000
    #[arg(long, env = "TENANTRY_SCHEMAS_PER_HOST", default_value = "100", value_name = "N", value_parser = value_parser!(i64).range(1..=10_000))]
    pub schemas_per_host: i64,
    /// Extensions that migrations may create; `trusted` stands for all that PostgreSQL marks so
    #[arg(long, env = "TENANTRY_EXTENSIONS", default_value = "trusted", value_name = "LIST")]
    pub extensions: AllowedExtensions,
    /// What copies of a tenant leave out, for a cluster that cannot have it: `locale`, or names of PostgreSQL's settings
    #[arg(long, env = "TENANTRY_COPY_WITHOUT", value_name = "LIST", value_delimiter = ',')]
    pub copy_without: Vec<String>,
    /// How long a deleted tenant can be undeleted
    #[arg(long, env = "TENANTRY_DELETE_GRACE", default_value = "7d", value_name = "TIME", value_parser = duration)]
    pub delete_grace: Duration,
    /// How long the storage that a tenant has moved out of is kept
    #[arg(long, env = "TENANTRY_MOVE_GRACE", default_value = "1d", value_name = "TIME", value_parser = duration)]
    pub move_grace: Duration,
    /// How long a server goes on serving after SIGTERM, with /readyz failing, for a load balancer to notice
    #[arg(long, env = "TENANTRY_SHUTDOWN_DELAY", default_value = "0s", value_name = "TIME", value_parser = duration)]
    pub shutdown_delay: Duration,
    /// A new tenant's limit of connections for each login; a router uses at most half
    #[arg(long, env = "TENANTRY_CONNECTION_LIMIT", default_value = "20", value_name = "N", value_parser = value_parser!(u32).range(1..=10_000))]
    pub connection_limit: u32,
    /// A new tenant's statement_timeout; 0 is none
    #[arg(long, env = "TENANTRY_STATEMENT_TIMEOUT", default_value = "30s", value_name = "TIME", value_parser = milliseconds)]
    pub statement_timeout: u32,
    /// A new tenant's idle_in_transaction_session_timeout; 0 is none
    #[arg(long, env = "TENANTRY_IDLE_TRANSACTION_TIMEOUT", default_value = "1m", value_name = "TIME", value_parser = milliseconds)]
    pub idle_transaction_timeout: u32,
    /// How long a request waits for a connection, or for memory, before it gets 503
    #[arg(long, env = "TENANTRY_CONNECTION_WAIT", default_value = "10s", value_name = "TIME", value_parser = positive)]
    pub connection_wait: Duration,
    /// Whether the data API (/rest/v1) and live changes (/live/v1) are served
    #[arg(long, env = "TENANTRY_DATA_API", default_value = "true", value_name = "BOOL", action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    pub data_api: bool,
    /// Schemas that the data API serves beside a tenant's own, which is `public`
    #[arg(long, env = "TENANTRY_DATA_API_SCHEMAS", value_delimiter = ',', value_name = "LIST")]
    pub data_api_schemas: Vec<String>,
    /// Whether the data API shows a request's plan to a caller who asks for it
    #[arg(long, env = "TENANTRY_DATA_API_PLANS", default_value = "false", value_name = "BOOL", action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    pub data_api_plans: bool,
    /// Whether migrations that call auth.uid(), as policies for Supabase do, are given that function
    #[arg(long, env = "TENANTRY_AUTH_UID", default_value = "false", value_name = "BOOL", action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    pub auth_uid: bool,
    /// The most rows in one answer of the data API
    #[arg(long, env = "TENANTRY_MAX_ROWS", default_value = "10000", value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub max_rows: u32,
    /// The largest file that a Supabase tenant's Storage API takes, in MB. A bucket may have a lower limit
    #[arg(long, env = "TENANTRY_MAX_FILE_MB", default_value = "5120", value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub max_file_mb: u32,
    /// How long a migration waits for a lock, and so may keep users waiting
    #[arg(long, env = "TENANTRY_LOCK_TIMEOUT", default_value = "1s", value_name = "TIME", value_parser = milliseconds)]
    pub lock_timeout: u32,
    /// How long a tenant that is locked is tried again
    #[arg(long, env = "TENANTRY_LOCK_RETRY", default_value = "1m", value_name = "TIME", value_parser = milliseconds)]
    pub lock_retry: u32,
    /// How often every tenant is checked for drift; 0 is never
    #[arg(long, env = "TENANTRY_DRIFT_INTERVAL", default_value = "6h", value_name = "TIME", value_parser = duration)]
    pub drift_interval: Duration,
    /// The main store for backups: file:///folder or s3://bucket/prefix
    #[arg(long, env = "TENANTRY_BACKUP_URL", value_name = "URL", value_parser = Discreet(str::parse::<StoreUrl>))]
    pub backup_url: Option<StoreUrl>,
    /// Stores for the tenants of single regions, as REGION=URL; needs --backup-url
    #[arg(long, env = "TENANTRY_REGION_BACKUP_URLS", value_delimiter = ',', value_name = "LIST", value_parser = Discreet(region_store), requires = "backup_url")]
    pub region_backup_urls: Vec<(String, StoreUrl)>,
    /// Scheduled backups and verifications at once on one cluster, from 1 to 16
    #[arg(long, env = "TENANTRY_BACKUPS_PER_CLUSTER", default_value = "2", value_name = "N", value_parser = value_parser!(i64).range(1..=16))]
    pub backups_per_cluster: i64,
    /// Tenants' scheduled backups are spread over this time, or over half their interval if that is less
    #[arg(long, env = "TENANTRY_BACKUP_SPREAD", default_value = "1h", value_name = "TIME", value_parser = duration)]
    pub backup_spread: Duration,
    /// How often a tenant's scheduled backup, and a cluster's archive, is proved to restore; 0 is never
    #[arg(long, env = "TENANTRY_VERIFY_INTERVAL", default_value = "7d", value_name = "TIME", value_parser = duration)]
    pub verify_interval: Duration,
    /// Where a restore to a moment replays an archive [default: the system's folder for temporary files]
    #[arg(long, env = "TENANTRY_SCRATCH_DIR", value_name = "DIR")]
    scratch_dir: Option<PathBuf>,
    /// How often the catalog is backed up while it changes
    #[arg(long, env = "TENANTRY_CATALOG_BACKUP_INTERVAL", default_value = "1m", value_name = "TIME", value_parser = seconds_or_more)]
    pub catalog_backup_interval: Duration,
    /// The main store for the files of Supabase tenants: file:///folder or s3://bucket/prefix
    #[arg(long, env = "TENANTRY_FILES_URL", value_name = "URL", value_parser = Discreet(str::parse::<StoreUrl>))]
    pub files_url: Option<StoreUrl>,
    /// Stores for the files of the tenants of single regions, as REGION=URL
    #[arg(long, env = "TENANTRY_REGION_FILES_URLS", value_delimiter = ',', value_name = "LIST", value_parser = Discreet(region_store))]
    pub region_files_urls: Vec<(String, StoreUrl)>,
    /// The `iss` of tokens
    #[arg(long, env = "TENANTRY_JWT_ISSUER", default_value = "tenantry", value_name = "TEXT")]
    pub jwt_issuer: String,
    /// The `aud` of tokens
    #[arg(long, env = "TENANTRY_JWT_AUDIENCE", default_value = "tenantry", value_name = "TEXT")]
    pub jwt_audience: String,
    /// How long routers serve known tenants while the catalog is down
    #[arg(long, env = "TENANTRY_OFFLINE_GRACE", default_value = "15m", value_name = "TIME", value_parser = seconds_or_more)]
    pub offline_grace: Duration,
    /// How long the jobs and connections of a silent process stay its own
    #[arg(long, env = "TENANTRY_LEASE", default_value = "5s", value_name = "TIME", value_parser = seconds_or_more)]
    pub lease: Duration,
    /// This process's most connections to the catalog, from 5 to 1,000. Serving Supabase's Realtime takes one more
    #[arg(long, env = "TENANTRY_CATALOG_CONNECTIONS", default_value = "8", value_name = "N", value_parser = value_parser!(u32).range(5..=1000))]
    pub catalog_connections: u32,
    /// How the log on stderr is written
    #[arg(long, env = "TENANTRY_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    pub log_format: LogFormat,
    /// What is logged: a level, or a tracing filter; `info,requests=debug` adds every routed request
    #[arg(long, env = "TENANTRY_LOG", default_value = "info", value_name = "FILTER")]
    pub log: String,
    /// A collector to send traces to, by OTLP over HTTP, such as http://localhost:4318 [default: OTEL_EXPORTER_OTLP_ENDPOINT]
    #[arg(long, env = "TENANTRY_OTLP_ENDPOINT", hide_env_values = true, value_name = "URL", value_parser = Discreet(web_url))]
    pub otlp_endpoint: Option<url::Url>,
    #[command(flatten)]
    pub access: AccessSettings,
    #[command(flatten)]
    pub front_door: FrontDoorSettings,
    #[command(flatten)]
    pub supabase_auth: SupabaseAuthSettings,
}

impl Settings {
    pub fn scratch_dir(&self) -> PathBuf {
        self.scratch_dir.clone().unwrap_or_else(std::env::temp_dir)
    }

    pub fn router_scheme(&self) -> &'static str {
        if self.tls_cert.is_some() { "https" } else { "http" }
    }

    /// Where clients reach the gateway, as `HOST:PORT`.
    pub fn gateway_address(&self) -> Option<String> {
        let own = |address: SocketAddr| match address.ip().is_unspecified() {
            true => format!("{}:{}", self.base_domain, address.port()),
            false => address.to_string(),
        };
        self.sql_address.clone().or_else(|| self.sql_listen.map(own))
    }

    pub fn limits(&self) -> Limits {
        Limits {
            connections: self.connection_limit,
            statement_timeout_ms: self.statement_timeout,
            idle_transaction_timeout_ms: self.idle_transaction_timeout,
        }
    }
}
