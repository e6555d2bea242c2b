//! What every page is held to: WCAG AA as axe-core checks it, a phone's width, and a clean log in the browser.

use std::{fs, path::Path};

use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{
    Chromium, Ran,
    chromium::{keep_picture, wants_pictures},
    npm,
};

const AXE_VERSION: &str = "4.14.1";

/// Yields the page's faults as text. A change of scheme starts transitions, whose colours halfway are nobody's choice.
const INSPECT: &str = r#"(async () => {
    await new Promise((resolve) => requestAnimationFrame(() => requestAnimationFrame(resolve)));
    for (const animation of document.getAnimations()) if (animation instanceof CSSTransition) animation.finish();
    const runOnly = ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa", "wcag22aa"];
    const { violations } = await axe.run({ runOnly, preload: false, resultTypes: ["violations"] });
    const faults = violations.flatMap(({ id, nodes }) => nodes.map((node) => `${id} at ${node.html}: ${node.failureSummary}`));
    const { scrollWidth, clientWidth } = document.documentElement;
    return scrollWidth > clientWidth ? [...faults, `the page overflows: it is ${scrollWidth} wide`] : faults;
})()"#;

async fn axe() -> &'static str {
    static SOURCE: OnceCell<String> = OnceCell::const_new();
    let obtain = async || {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("tools/axe-{AXE_VERSION}"));
        let file = folder.join("node_modules/axe-core/axe.min.js");
        if !file.exists() {
            fs::create_dir_all(&folder).unwrap();
            let package = format!("axe-core@{AXE_VERSION}");
            Ran::of(&mut npm(&folder, &["install", "--prefix=.", "--ignore-scripts", "--no-audit", &package]))
                .await
                .ok();
        }
        fs::read_to_string(file).unwrap()
    };
    SOURCE.get_or_init(obtain).await
}

impl Chromium {
    /// Asserts that the open page has no [`Self::faults`].
    pub async fn audit(&self, name: &str) {
        let faults = self.faults(name).await;
        assert!(faults.is_empty(), "the page {name}:\n{}", faults.join("\n"));
    }

    /// Of the open page on a desktop in light and on a phone in dark, and what the browser has logged since it was last
    /// asked. Its [screenshots](Self::screenshot) are `NAME.png` and `NAME-phone.png`.
    pub async fn faults(&self, name: &str) -> Vec<String> {
        self.evaluate(axe().await).await;
        let mut faults = Vec::new();
        for (suffix, width, height, scheme) in [("-phone", 375, 740, "dark"), ("", 1280, 800, "light")] {
            let screen = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
            self.devtools("Emulation.setDeviceMetricsOverride", screen).await;
            let media = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
            self.devtools("Emulation.setEmulatedMedia", media).await;
            let found = self.evaluate(INSPECT).await;
            faults.extend(found.as_array().unwrap().iter().map(|fault| format!("{width} wide in {scheme}: {fault}")));
            if wants_pictures() {
                let whole = self.evaluate("document.documentElement.scrollHeight").await;
                let clip = json!({ "x": 0, "y": 0, "width": width, "height": whole, "scale": 1 });
                let shot = json!({ "clip": clip, "captureBeyondViewport": true });
                keep_picture(&format!("{name}{suffix}"), &self.devtools("Page.captureScreenshot", shot).await["data"]);
            }
        }
        self.devtools("Emulation.clearDeviceMetricsOverride", json!({})).await;
        // A refused request, such as a wrong password, is logged as the network's error and is no fault of the page.
        let log = self.send("/se/log", json!({ "type": "browser" })).await.unwrap();
        let errors = log.as_array().unwrap().iter().filter(|entry| entry["source"] != "network");
        faults.extend(errors.map(|entry| format!("the browser has logged {}", entry["message"])));
        faults
    }

    /// Unlike a script of the page, it is not bound by the page's content security policy.
    async fn evaluate(&self, expression: &str) -> Value {
        let wish = json!({ "expression": expression, "awaitPromise": true, "returnByValue": true });
        let mut outcome = self.devtools("Runtime.evaluate", wish).await;
        assert!(outcome["exceptionDetails"].is_null(), "{outcome}");
        outcome["result"]["value"].take()
    }

    async fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.send("/goog/cdp/execute", json!({ "cmd": command, "params": parameters })).await.unwrap()
    }
}

#[tokio::test]
async fn an_audit_finds_each_kind_of_fault() {
    let browser = Chromium::start().await;
    let head = r#"data:text/html,<!doctype html><html lang="en"><title>A page</title>
        <meta http-equiv="Content-Security-Policy" content="script-src 'nonce-ours'">"#;
    browser.go(&format!("{head}<label>Notes <textarea name=notes></textarea></label>")).await;
    browser.fill("notes", "one").await;
    browser.keys("\ntwo").await;
    assert_eq!(browser.script("return document.activeElement.value").await, "one\ntwo");
    browser.audit("sound").await;

    let body = r#"<input type=file name=list><p style="width: 500px">Wide</p><script>1</script><script nonce=ours>missing()</script>
        <style>@media (prefers-color-scheme: dark) { p { color: silver; background: white } }</style>"#;
    browser.go(&format!("{head}{body}")).await;
    browser.fill("list", env!("CARGO_MANIFEST_PATH")).await;
    assert_eq!(browser.script("return document.querySelector('input').files[0].name").await, "Cargo.toml");
    let faults = browser.faults("unsound").await.join("\n");
    for fault in
        ["light: \"label", "dark: \"color-contrast", "overflows", "Content Security Policy", "missing is not defined"]
    {
        assert!(faults.contains(fault), "{fault}: {faults}");
    }
}
