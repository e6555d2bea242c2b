//! `operator`: manages operators and their powers.

use reqwest::Method;
use serde_json::Value;
use tenantry_api_types::{
    operators::{NewOperator, OperatorChange, Power},
    words::word,
};

use crate::{
    client::Client,
    flags::one_of,
    input::{Confirmation, Password},
    output::{Failure, Output, columns},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add an operator, and print their token once
    Add {
        email: String,
        /// What they may do
        #[arg(long = "power", value_name = "POWER", required = true, value_delimiter = ',', value_parser = one_of::<Power>())]
        powers: Vec<Power>,
        #[command(flatten)]
        password: Password,
    },
    /// List operators
    List,
    /// Change an operator
    Set {
        email: String,
        /// Replace their powers
        #[arg(long = "power", value_name = "POWER", value_delimiter = ',', value_parser = one_of::<Power>())]
        powers: Option<Vec<Power>>,
        #[command(flatten)]
        password: Password,
        /// Replace their token, and print the new one
        #[arg(long)]
        new_token: bool,
        /// Turn their TOTP off
        #[arg(long)]
        reset_totp: bool,
    },
    /// Remove an operator
    Remove {
        email: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    let request = match command {
        Command::Add { email, powers, password } => {
            client.post(&["operators"], &NewOperator { email, powers, password: password.read()? })
        }
        Command::List => client.get(&["operators"]),
        Command::Set { email, powers, password, new_token, reset_totp } => client
            .request(Method::PATCH, &["operators", &email])
            .json(&OperatorChange { powers, password: password.read()?, new_token, reset_totp }),
        Command::Remove { email, confirmation } => {
            confirmation.ask(&format!("remove the operator {email}"), &email)?;
            client.delete(&["operators", &email])
        }
    };
    output.show(&client.data(request).await?, |value: &Value| {
        value.get("token").map_or_else(|| columns(value, &["email", "powers", "hasTotp"]), word)
    });
    Ok(())
}
