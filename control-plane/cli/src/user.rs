//! `user`: adds, changes, exports and erases users.

use std::path::PathBuf;

use reqwest::Method;
use serde_json::{Map, Value, json};
use tenantry_api_types::{
    ids::AccountId,
    limits::parse_object,
    people::{NewUser, UserChange},
    words::word,
};

use crate::{
    client::Client,
    import_people,
    input::{Confirmation, Password},
    output::{Failure, Output, columns},
};

const USER: &[&str] = &["email", "name", "phone", "hasPassword", "hasTotp", "disabled", "id"];

#[derive(clap::Args)]
pub struct Details {
    /// Their name
    #[arg(long, value_name = "TEXT")]
    name: Option<String>,
    /// With its country code; they can sign in with codes sent to it
    #[arg(long, value_name = "NUMBER")]
    phone: Option<String>,
    /// A JSON object of your own
    #[arg(long, value_name = "JSON", value_parser = parse_object)]
    profile: Option<Map<String, Value>>,
    #[command(flatten)]
    password: Password,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a user
    Add {
        email: String,
        /// The id that they have elsewhere [default: a new one]
        #[arg(long, value_name = "UUID")]
        id: Option<AccountId>,
        #[command(flatten)]
        details: Details,
    },
    /// Add users and memberships from a CSV or JSON file: all of it, or nothing
    Import {
        /// Columns: email, and optionally name, phone, tenant, rank, status, roles, grants, denials, sites
        file: PathBuf,
        /// Give each user the UUID in the column `id`
        #[arg(long)]
        keep_ids: bool,
        /// Only check the file
        #[arg(long)]
        dry_run: bool,
    },
    /// List users
    List {
        /// Only users with this text in their email, name or phone
        #[arg(long, value_name = "TEXT")]
        search: Option<String>,
    },
    /// Show a user
    Show { email: String },
    /// List the tenants that a user belongs to
    Tenants { email: String },
    /// Change a user; an empty text removes a value
    Set {
        email: String,
        /// Their new email
        #[arg(long, value_name = "EMAIL")]
        new_email: Option<String>,
        #[command(flatten)]
        details: Details,
        /// A disabled user enters no tenant
        #[arg(long, value_name = "BOOL")]
        disabled: Option<bool>,
        /// Turn their TOTP off, such as after a phone is lost
        #[arg(long)]
        reset_totp: bool,
    },
    /// List a user's sessions
    Sessions { email: String },
    /// End all of a user's sessions, and revoke their tokens
    SignOut { email: String },
    /// Print what the catalog has on a person, as JSON
    Export { email: String },
    /// Erase a person and their memberships
    Erase {
        email: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    let (request, shown): (_, &[&str]) = match command {
        Command::Add { email, id, details: Details { name, phone, profile, password } } => {
            (client.post(&["users"], &NewUser { id, email, name, phone, profile, password: password.read()? }), USER)
        }
        Command::Import { file, keep_ids, dry_run } => {
            return import_people::run(&file, keep_ids, dry_run, client, output).await;
        }
        Command::List { search } => {
            output.show(&Value::Array(client.list(&["users"], &[("search", search)], None).await?), |users| {
                columns(users, USER)
            });
            return Ok(());
        }
        Command::Show { email } => (client.get(&["users", &email]), USER),
        Command::Tenants { email } => {
            (client.get(&["users", &email, "memberships"]), &["slug", "name", "rank", "status", "primary"])
        }
        Command::Set {
            email,
            new_email,
            details: Details { name, phone, profile, password },
            disabled,
            reset_totp,
        } => {
            let change =
                UserChange { email: new_email, name, phone, profile, password: password.read()?, disabled, reset_totp };
            (client.request(Method::PATCH, &["users", &email]).json(&change), USER)
        }
        Command::Sessions { email } => (
            client.get(&["users", &email, "sessions"]),
            &["tenant", "deviceId", "address", "operator", "lastUsedAt", "userAgent"],
        ),
        Command::SignOut { email } => (client.delete(&["users", &email, "sessions"]), USER),
        Command::Export { email } => {
            let data: Value = client.data(client.post(&["users", &email, "export"], &json!({}))).await?;
            output.show(&data, |data| format!("{data:#}"));
            return Ok(());
        }
        Command::Erase { email, confirmation } => {
            confirmation.ask(&format!("erase {email} and all of their memberships"), &email)?;
            let erased: Value = client.data(client.delete(&["users", &email])).await?;
            output.show(&erased, |user| {
                format!("Erased {email}. Tenants' own tables may still hold the id {}.", word(&user["id"]))
            });
            return Ok(());
        }
    };
    output.show(&client.data(request).await?, |value| columns(value, shown));
    Ok(())
}
