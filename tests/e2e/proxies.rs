//! The recipes of `ops/deploy/proxies`, in Debian's nginx and Caddy. Only their addresses are changed.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Stdio,
};

use axum::{
    Json,
    extract::Request,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use reqwest::Method;
use serde_json::{Map, Value, json};
use tokio::process::{Child, Command};

use crate::harness::*;

const CALLER: [&str; 7] =
    ["x-tenant-id", "x-tenant-slug", "x-user-id", "x-user-rank", "x-site-id", "x-site-level", "x-actor-id"];

fn recipe(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../ops/deploy/proxies").join(name)
}

/// From a folder, and the addresses of the proxy, the router and the application.
type Program = fn(&Path, [&str; 3]) -> Command;

fn nginx(folder: &Path, [own, router, application]: [&str; 3]) -> Command {
    let site = fs::read_to_string(recipe("nginx/tenantry.conf")).unwrap();
    let site = site
        .replace("listen 80", &format!("listen {own}"))
        .replace("127.0.0.1:7401", router)
        .replace("127.0.0.1:3000", application);
    let paths =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let whole =
        format!("daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {paths}\n{site} }}");
    fs::write(folder.join("nginx.conf"), whole).unwrap();
    std::os::unix::fs::symlink(recipe("nginx/snippets"), folder.join("snippets")).unwrap();
    let mut command = Command::new(debian_program("nginx"));
    command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder);
    command
}

fn caddy(folder: &Path, [own, router, application]: [&str; 3]) -> Command {
    let whole = format!(
        "{{\n admin off\n auto_https off\n default_bind 127.0.0.1\n}}\nimport {}\n",
        recipe("Caddyfile").display()
    );
    fs::write(folder.join("Caddyfile"), whole).unwrap();
    let mut command = Command::new(debian_program("caddy"));
    let sites = own.replace("127.0.0.1", "http://");
    command.env_clear().env("HOME", folder).envs([
        ("SITES", &*sites),
        ("TENANTRY_ROUTER", router),
        ("APPLICATION", application),
    ]);
    command.arg("run").current_dir(folder);
    command
}

struct Proxy {
    url: String,
    _child: Child,
    _folder: tempfile::TempDir,
}

impl Proxy {
    async fn start(program: Program, router: &str, application: &str) -> Self {
        let (folder, own) = (tempfile::tempdir().unwrap(), format!("127.0.0.1:{}", free_port()));
        let (log, mut command) = (folder.path().join("log"), program(folder.path(), [&own, router, application]));
        let mut child =
            command.stdin(Stdio::null()).stderr(fs::File::create(&log).unwrap()).kill_on_drop(true).spawn().unwrap();
        let listens = async || {
            assert!(child.try_wait().unwrap().is_none(), "{}", fs::read_to_string(&log).unwrap());
            tokio::net::TcpStream::connect(&own).await.is_ok()
        };
        eventually("the proxy listens", listens).await;
        Self { url: format!("http://{own}"), _child: child, _folder: folder }
    }
}

async fn address_of(routes: axum::Router) -> String {
    serve(routes).await.replace("http://", "")
}

/// The application: it answers with what it was sent.
async fn echo(request: Request) -> Json<Value> {
    let (head, body) = request.into_parts();
    let values =
        |name| head.headers.get_all(name).iter().map(|value| value.to_str().unwrap()).collect::<Vec<_>>().join(",");
    let mut seen: Map<_, _> = head.headers.keys().map(|name| (name.to_string(), values(name).into())).collect();
    seen.insert("request".into(), format!("{} {}", head.method, head.uri).into());
    seen.insert("body".into(), String::from_utf8_lossy(&axum::body::to_bytes(body, 1000).await.unwrap()).into());
    Json(seen.into())
}

/// In the router's place, to show what it is asked: it fills every header with that, or refuses as the token says.
async fn mirror(request: Request) -> Response {
    let header = |name: &str| request.headers().get(name).map_or("", |value| value.to_str().unwrap());
    if let Ok(status) = header("authorization").trim_start_matches("Bearer ").parse::<StatusCode>() {
        return (status, [("retry-after", "7")]).into_response();
    }
    let (method, query) = (header("x-forwarded-method"), request.uri().query().unwrap_or_default());
    let asked =
        format!("{method} {}?{query} {} {}", request.uri().path(), header("x-forwarded-host"), header("cookie"));
    CALLER.map(|name| (name, format!("{name} {asked}"))).into_response()
}

async fn the_application_learns_the_caller_from_tenantry_alone(program: Program) {
    let (world, application) =
        (Setup::default().with_tenants().await, address_of(axum::Router::new().fallback(echo)).await);
    let request = |proxy: &Proxy, method, host: &str, token: &str, path: &str| {
        let request =
            world.http.request(method, format!("{}{path}", proxy.url)).header("host", host).bearer_auth(token);
        let others = ["x_user_id", "x-forwarded-method", "x-forwarded-host"];
        CALLER.into_iter().chain(others).fold(request, |request, name| request.header(name, "forged"))
    };

    let proxy = Proxy::start(program, world.server.router_url.trim_start_matches("http://"), &application).await;
    let (token, acme) = (world.token("acme").await, world.json("tenant show acme").await);
    let seen =
        Reply::to(request(&proxy, Method::POST, "acme.example.com", &token, "/orders?a=1").body("text")).await.body;
    assert_eq!(
        json!([seen["request"], seen["body"], seen["x-tenant-id"], seen["x-tenant-slug"]]),
        json!(["POST /orders?a=1", "text", acme["id"], "acme"])
    );
    assert_eq!(seen["x-user-id"].as_str().unwrap_or_default(), "");
    assert!(CALLER.iter().chain(&["x_user_id"]).all(|name| !seen[name].to_string().contains("forged")), "{seen}");
    for (host, token, path, status) in [
        ("example.com", &*token, "/", 200),
        ("acme.example.com", "", "/", 401),
        ("acme.example.com", "", "/reports/1", 401),
        ("globex.example.com", &token, "/", 403),
        ("nobody.example.com", &token, "/", 404),
    ] {
        assert_eq!(Reply::to(request(&proxy, Method::GET, host, token, path)).await.status, status, "{host}{path}");
    }
    assert_eq!(
        Reply::to(request(&proxy, Method::GET, "acme.example.com", &token, "/rest/v1/notes")).await.body,
        json!([])
    );

    let proxy = Proxy::start(program, &address_of(axum::Router::new().fallback(mirror)).await, &application).await;
    for (path, query) in
        [("/?permission=mine.view", ""), ("/reports/1?permission=mine.view", "permission=reports.view")]
    {
        let sent = request(&proxy, Method::DELETE, "acme.example.com", "any", path).header("cookie", "c=1");
        let seen = Reply::to(sent.header("connection", "x-actor-id")).await.body;
        for name in CALLER {
            assert_eq!(seen[name], format!("{name} DELETE /auth/v1/check?{query} acme.example.com c=1"));
        }
    }
    for status in ["429", "503"] {
        let reply = Reply::to(request(&proxy, Method::POST, "acme.example.com", status, "/")).await;
        assert!(reply.status.to_string() == status && reply.headers["retry-after"] == "7", "{reply:?}");
    }

    let proxy = Proxy::start(program, &format!("127.0.0.1:{}", free_port()), &application).await;
    let without_router = Reply::to(request(&proxy, Method::GET, "acme.example.com", &token, "/")).await;
    assert!([502, 503].contains(&without_router.status), "{without_router:?}");
}

#[tokio::test]
async fn behind_nginx_the_application_learns_the_caller_from_tenantry_alone() {
    the_application_learns_the_caller_from_tenantry_alone(nginx).await;
}

#[tokio::test]
async fn behind_caddy_the_application_learns_the_caller_from_tenantry_alone() {
    the_application_learns_the_caller_from_tenantry_alone(caddy).await;
}
