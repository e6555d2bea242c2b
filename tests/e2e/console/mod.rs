//! The operators' console: in a browser, and over plain HTTP for what a browser would not send.

mod forms;
mod guards;
mod looks;
mod story;

use crate::harness::*;

/// A platform whose tenants a browser can reach, with a store.
fn setup(inbox: &Inbox, store: &tempfile::TempDir) -> Setup {
    inbox.setup().with("TENANTRY_BASE_DOMAIN", "localhost").with_store(store.path())
}

struct Console {
    browser: Chromium,
    origin: String,
}

impl std::ops::Deref for Console {
    type Target = Chromium;

    fn deref(&self) -> &Chromium {
        &self.browser
    }
}

impl Console {
    /// Signed in with the admin token's link.
    async fn start(world: &World) -> Self {
        let browser = Chromium::start().await;
        browser.go(&text(&world.json("console").await["url"])).await;
        browser.sees("Fleet").await;
        Self { browser, origin: world.server.admin_url.clone() }
    }

    async fn open(&self, path: &str) {
        self.go(&format!("{}{path}", self.origin)).await;
    }

    /// Fills in the form that is in view, and sends it. A field with no name is an option or a box to click.
    async fn send_form(&self, button: &str, fields: &[(&str, &str)]) {
        for (name, value) in fields {
            if name.is_empty() {
                self.click(&format!(
                    "(//option|//input[@type = 'checkbox'])[@value = '{value}' or @name = '{value}']{REACHABLE}"
                ))
                .await;
            } else {
                self.fill(name, value).await;
            }
        }
        self.press(button).await;
    }

    /// Opens a dialog, fills it in, sends it, and waits for these words.
    async fn act(&self, button: &str, fields: &[(&str, &str)], outcome: &str) {
        self.press(button).await;
        self.send_form(button, fields).await;
        self.sees(outcome).await;
    }
}

async fn register(world: &World, code: &str, email: &str) {
    let person = serde_json::json!({ "code": code, "email": email, "name": "New Person", "password": PASSWORD });
    let request = world.routed(reqwest::Method::POST, "localhost", "", "/auth/v1/register");
    assert_eq!(Reply::to(request.json(&person)).await.status, 202);
}
