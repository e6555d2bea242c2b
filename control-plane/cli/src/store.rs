//! `store`: lists and forgets backup stores.

use serde_json::json;
use tenantry_api_types::{backups::StoreView, words::word};

use crate::{
    client::Client,
    input::Confirmation,
    output::{Failure, Output, table},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the stores that the fleet uses or has used, and the servers that reach each
    List,
    /// Forget a store that no server's settings name any more, and the backups and archives in it; its files stay
    Forget {
        /// As `tenantry store list` shows it
        url: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

fn describe(stores: &[StoreView]) -> String {
    let row = |store: &StoreView| {
        let uses: Vec<_> =
            store.main.then_some("main").into_iter().chain(store.regions.iter().map(String::as_str)).collect();
        let uses = if uses.is_empty() { "former".to_owned() } else { uses.join(" ") };
        [word(&store.url), uses, word(&store.backups), word(&store.archives), store.reached_by.join(" ")]
    };
    match stores {
        [] => "No stores. Set TENANTRY_BACKUP_URL.".into(),
        _ => table(["URL", "USE", "BACKUPS", "ARCHIVES", "REACHED BY"], stores.iter().map(row)),
    }
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    match command {
        Command::List => output.show(&client.data::<Vec<StoreView>>(client.get(&["stores"])).await?[..], describe),
        Command::Forget { url, confirmation } => {
            confirmation
                .ask("forget this store and the backups and archives in it, and leave its files there", "forget")?;
            let store: StoreView = client.data(client.post(&["stores", "forget"], &json!({ "url": url }))).await?;
            output.show(&store, |store| {
                format!("Forgot {} and {} in it. Its files are still there.", store.url, store.contents())
            });
        }
    }
    Ok(())
}
