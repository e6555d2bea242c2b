//! Headless Chromium, driven over WebDriver. Elements are named by XPath, and waited for.

use std::{
    env,
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, Instant},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::{Pid, geteuid},
};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::process::{Child, Command};

use super::{Reply, eventually, free_port, tools::provide, world::http};

/// Unpacks Debian's packages, with those that this machine lacks for them, behind scripts that find their files.
const UNPACK: &str = r#"rm -rf browser; mkdir -p browser/lists/partial browser/cache; cd browser
set -- -qq -o Dir::State::Lists="$PWD/lists" -o Dir::Cache="$PWD/cache" -o APT::Sandbox::User="$(id -un)"
wanted="chromium-headless-shell chromium-common chromium-driver fonts-dejavu-core"
apt-get "$@" update
lacking=$(apt-get "$@" install --simulate --no-install-recommends $wanted | awk '$1 == "Inst" && $2 ~ /^lib/ { print $2 }')
apt-get "$@" download $wanted $lacking
for package in *.deb; do dpkg-deb --extract "$package" .; done; rm -r *.deb lists cache
echo "<fontconfig><dir>$PWD/usr/share/fonts</dir><cachedir>$PWD/cache</cachedir></fontconfig>" > fonts.conf
libraries=$(find "$PWD" -name '*.so*' -printf '%h\n' | sort -u | paste -sd:)
for program in usr/lib/chromium/chromium-headless-shell usr/bin/chromedriver; do
    printf '#!/bin/sh\nexport LD_LIBRARY_PATH="%s" FONTCONFIG_FILE="%s"\nexec "%s" "$@"\n' "$libraries" "$PWD/fonts.conf" "$PWD/$program" > script
    chmod +x script; mv script "${program##*/}"
done"#;

/// Inside the open dialog if there is one, and else outside all dialogs.
pub const REACHABLE: &str = "[ancestor::dialog[@open] or not(ancestor::dialog or //dialog[@open])]";

/// The browser and its driver: the machine's own, or else a copy that needs no root. The headless shell is the same
/// engine without the browser's own interface, and takes a third less time.
fn programs() -> [PathBuf; 2] {
    let on_path =
        |name| env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(name)).find(|path| path.is_file());
    let browser = on_path("chromium-headless-shell").or_else(|| on_path("chromium"));
    if let (Some(browser), Some(driver)) = (browser, on_path("chromedriver")) {
        return [browser, driver];
    }
    let driver = provide("browser/chromedriver", UNPACK);
    [driver.with_file_name("chromium-headless-shell"), driver]
}

pub struct Chromium {
    driver: Child,
    http: reqwest::Client,
    session: String,
    _home: tempfile::TempDir,
}

impl Chromium {
    pub async fn start() -> Self {
        let ([browser, driver], port, home) = (programs(), free_port(), tempfile::tempdir().unwrap());
        let mut command = Command::new(driver);
        command.arg(format!("--port={port}")).env("HOME", home.path()).env("TMPDIR", home.path());
        let driver = command.process_group(0).stdout(Stdio::null()).spawn().unwrap();
        let mut this = Self { driver, http: http(), session: format!("http://127.0.0.1:{port}/session"), _home: home };
        eventually("the driver listens", async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server \
                     --hide-scrollbars --window-size=1200,900";
        let mut flags: Vec<_> = flags.split_whitespace().collect();
        // Its sandbox refuses root, and an unpacked copy lacks the helper that the sandbox may need.
        flags.extend(
            (geteuid().is_root() || browser.starts_with(env!("CARGO_TARGET_TMPDIR"))).then_some("--no-sandbox"),
        );
        let wish = json!({ "goog:chromeOptions": { "binary": browser, "args": flags }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let started = this.send("", json!({ "capabilities": { "alwaysMatch": wish } })).await.unwrap();
        this.session += &format!("/{}", started["sessionId"].as_str().unwrap());
        this
    }

    /// A null body makes it a GET.
    pub(super) async fn send(&self, path: &str, body: Value) -> Result<Value, Value> {
        let url = format!("{}{path}", self.session);
        let request =
            if body.is_null() { self.http.get(url) } else { self.http.request(Method::POST, url).json(&body) };
        let Reply { status, mut body, .. } = Reply::to(request).await;
        if status == 200 { Ok(body["value"].take()) } else { Err(body["value"]["message"].take()) }
    }

    /// Tries until it works, since the page may be about to be replaced.
    async fn on(&self, xpath: &str, action: &str, body: Value) -> Value {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            let attempt = async {
                let found = self.send("/element", json!({ "using": "xpath", "value": xpath })).await?;
                let id = found.as_object().and_then(|found| found.values().next()?.as_str()).ok_or(Value::Null)?;
                self.send(&format!("/element/{id}/{action}"), body.clone()).await
            };
            match attempt.await {
                Ok(value) => return value,
                Err(error) if Instant::now() > deadline => {
                    panic!("{xpath}: {error}\n{}", self.script("return location + document.body.innerText").await)
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    pub async fn go(&self, url: &str) {
        self.send("/url", json!({ "url": url })).await.unwrap();
    }

    pub async fn click(&self, xpath: &str) {
        self.on(xpath, "click", json!({})).await;
    }

    /// Clicks the button, link, summary or option with this text.
    pub async fn press(&self, text: &str) {
        self.click(&format!("(//button|//a|//summary|//option)[normalize-space() = '{text}']{REACHABLE}")).await;
    }

    /// Replaces what an input or a textarea holds. For a file input, `text` is the file's path.
    pub async fn fill(&self, name: &str, text: &str) {
        let field = format!("(//input[not(@type = 'hidden')]|//textarea)[@name = '{name}']{REACHABLE}");
        if self.on(&field, "property/type", Value::Null).await != "file" {
            self.on(&field, "clear", json!({})).await;
        }
        self.on(&field, "value", json!({ "text": text })).await;
    }

    /// Types wherever the focus is, and waits for nothing. `\t` is Tab, `\n` is Enter and `\x1b` is Escape.
    pub async fn keys(&self, keys: &str) {
        let named = keys.replace('\t', "\u{e004}").replace('\n', "\u{e006}").replace('\x1b', "\u{e00c}");
        let stroke = |key: char| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        let strokes: Vec<_> = named.chars().flat_map(stroke).collect();
        let keyboard = json!({ "type": "key", "id": "keyboard", "actions": strokes });
        self.send("/actions", json!({ "actions": [keyboard] })).await.unwrap();
    }

    /// Waits until the page has this text, and returns all of its text.
    pub async fn sees(&self, text: &str) -> String {
        let body = self.on(&format!("//body[contains(normalize-space(), \"{text}\")]"), "text", Value::Null).await;
        body.as_str().unwrap().to_owned()
    }

    /// For the host of the open page.
    pub async fn set_cookie(&self, name: &str, value: &str) {
        let cookie = json!({ "name": name, "value": value, "path": "/", "secure": true, "httpOnly": true });
        self.send("/cookie", json!({ "cookie": cookie })).await.unwrap();
    }

    pub async fn script(&self, script: &str) -> Value {
        self.send("/execute/sync", json!({ "script": script, "args": [] })).await.unwrap()
    }

    /// Leaves a picture in `target/tmp/screenshots`, if `TENANTRY_TEST_SCREENSHOTS` is set.
    pub async fn screenshot(&self, name: &str) {
        if wants_pictures() {
            keep_picture(name, &self.send("/screenshot", Value::Null).await.unwrap());
        }
    }
}

/// They are slow to take, and no test looks at them.
pub(super) fn wants_pictures() -> bool {
    env::var_os("TENANTRY_TEST_SCREENSHOTS").is_some()
}

pub(super) fn keep_picture(name: &str, base64: &Value) {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("screenshots");
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join(format!("{name}.png")), BASE64_STANDARD.decode(base64.as_str().unwrap()).unwrap())
        .unwrap();
}

impl Drop for Chromium {
    fn drop(&mut self) {
        let _ = self.driver.id().map(|id| killpg(Pid::from_raw(id as i32), Signal::SIGKILL));
    }
}
