//! Users and members, as tests need them.

use reqwest::Method;
use serde_json::{Value, json};

use super::{Reply, World};

pub const PASSWORD: &str = "correct horse battery";

/// `acme` is `acme.example.com`, and the empty text the base domain.
fn host(front: &str) -> String {
    format!("{front}.example.com").trim_start_matches('.').to_owned()
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("not a text: {value}")).to_owned()
}

impl Reply {
    #[track_caller]
    pub fn data(mut self) -> Value {
        assert!(self.status < 300, "{self:?}");
        self.body.get_mut("data").map(Value::take).unwrap_or_default()
    }

    pub fn refusal(&self) -> (u16, &str) {
        (self.status, self.body["error"]["code"].as_str().or(self.body["code"].as_str()).unwrap_or_default())
    }
}

impl World {
    /// Runs commands, one a line.
    pub async fn script(&self, lines: &str) {
        for line in lines.lines().filter(|line| !line.trim().is_empty()) {
            self.json(line).await;
        }
    }

    /// Adds a user with [`PASSWORD`], and returns their id.
    pub async fn user(&self, email: &str) -> String {
        let user = json!({ "email": email, "password": PASSWORD, "name": "Own Name" });
        text(&Reply::to(self.admin(Method::POST, "/v1/users").json(&user)).await.data()["id"])
    }

    /// A request to the router. `route` is a method and a path.
    pub async fn call(&self, front: &str, token: &str, route: &str, body: Value) -> Reply {
        let (method, path) = route.split_once(' ').unwrap();
        let request = self.routed(method.parse().unwrap(), &host(front), token, path);
        Reply::to(if body.is_null() { request } else { request.json(&body) }).await
    }

    pub async fn post(&self, front: &str, path: &str, body: Value) -> Reply {
        self.call(front, "", &format!("POST /auth/v1/{path}"), body).await
    }

    pub async fn try_password(&self, front: &str, email: &str, password: &str) -> Reply {
        self.post(front, "sign-in", json!({ "email": email, "password": password })).await
    }

    pub async fn sign_in(&self, front: &str, email: &str) -> String {
        text(&self.try_password(front, email, PASSWORD).await.data()["token"])
    }

    pub async fn member_token(&self, slug: &str, email: &str) -> String {
        text(&self.json(&format!("token issue --tenant {slug} --user {email}")).await["token"])
    }

    /// The status of a check of one permission.
    pub async fn may(&self, slug: &str, token: &str, permission: &str) -> u16 {
        self.get(slug, token, &format!("/auth/v1/check?permission={permission}")).await.status
    }
}
