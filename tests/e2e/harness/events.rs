//! A client of server-sent events.

use std::time::Duration;

use reqwest::{Method, Response};
use serde_json::{Value, json};

use super::World;

pub struct Events {
    response: Response,
    unread: Vec<u8>,
}

impl World {
    /// Returns once the subscription is ready.
    pub async fn subscribe(&self, slug: &str, token: &str, path: &str) -> Events {
        let request = self.routed(Method::GET, &format!("{slug}.example.com"), token, &format!("/live/v1/{path}"));
        let response = request.send().await.unwrap();
        assert!(response.status() == 200, "{}", response.text().await.unwrap());
        let mut events = Events { response, unread: Vec::new() };
        assert_eq!(events.next().await.unwrap().0, "ready");
        events
    }
}

impl Events {
    /// The next event's name and data, or `None` at the end. It gives up before the server's slow sweep would help.
    pub async fn next(&mut self) -> Option<(String, Value)> {
        loop {
            while let Some(end) = self.unread.windows(2).position(|pair| pair == b"\n\n") {
                let text = String::from_utf8(self.unread.drain(..end + 2).collect()).unwrap();
                let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
                if let (Some(name), Some(data)) = (field("event: "), field("data: ")) {
                    return Some((name.to_owned(), serde_json::from_str(data).unwrap()));
                }
            }
            let chunk = tokio::time::timeout(Duration::from_secs(14), self.response.chunk()).await;
            self.unread.extend(chunk.expect("no event came").unwrap()?);
        }
    }

    /// The next event, which must be a change, as its type, its old row and its new row.
    pub async fn change(&mut self) -> Value {
        let (name, data) = self.next().await.unwrap();
        assert_eq!(name, "change", "{data}");
        json!([data["type"], data["old"], data["new"]])
    }

    /// The code of the `end` event, which must come next and be the last.
    pub async fn end(&mut self) -> Value {
        let (name, mut data) = self.next().await.unwrap();
        assert_eq!((name.as_str(), self.next().await), ("end", None), "{data}");
        data["code"].take()
    }
}
