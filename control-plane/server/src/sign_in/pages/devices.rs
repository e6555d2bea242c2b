//! A person's sessions, by device.

use std::sync::Arc;

use askama::Template;
use axum::{Extension, extract::State, response::Response};
use tenantry_identity::sessions::{self, Device};

use super::frame::{Frame, Framed, render};
use crate::{app::App, error::Result, sign_in::account::only_in};

// A `User-Agent` also names the browsers that it derives from, so the first match wins.
const BROWSERS: [(&str, &str); 7] = [
    ("Edg", "Edge"),
    ("OPR/", "Opera"),
    ("Firefox/", "Firefox"),
    ("FxiOS/", "Firefox"),
    ("Chrome/", "Chrome"),
    ("CriOS/", "Chrome"),
    ("Safari/", "Safari"),
];
const SYSTEMS: [(&str, &str); 7] = [
    ("iPhone", "iPhone"),
    ("iPad", "iPad"),
    ("Android", "Android"),
    ("Windows", "Windows"),
    ("Macintosh", "macOS"),
    ("CrOS", "ChromeOS"),
    ("Linux", "Linux"),
];

fn label(device: &Device) -> String {
    let agent = device.user_agent.as_deref().unwrap_or_default();
    let [browser, system] = [BROWSERS, SYSTEMS]
        .map(|known| known.into_iter().find_map(|(mark, name)| agent.contains(mark).then_some(name)));
    match (&device.operator, browser.zip(system)) {
        (Some(operator), _) => format!("The operator {operator}, viewing as you"),
        _ if device.device_id.is_none() => "A token from an operator".to_owned(),
        (_, Some((browser, system))) => format!("{browser} on {system}"),
        _ => agent.split_whitespace().next().unwrap_or("An unknown device").to_owned(),
    }
}

pub(super) async fn list(State(app): State<Arc<App>>, Extension(frame): Framed) -> Result<Response> {
    struct Row {
        label: String,
        is_this: bool,
        device: Device,
    }
    #[derive(Template)]
    #[template(path = "account/sessions.html")]
    struct Page<'a> {
        frame: &'a Frame,
        title: &'a str,
        rows: Vec<Row>,
    }
    let me = &frame.person()?.me;
    let devices = sessions::devices(app.catalog.db(), me.user, only_in(&app, me).await?).await?;
    let row = |device: Device| Row { label: label(&device), is_this: me.session == Some(device.id), device };
    let mut rows: Vec<_> = devices.into_iter().map(row).collect();
    rows.sort_by_key(|row| !row.is_this);
    render(&Page { frame: &frame, title: "Sessions", rows })
}
