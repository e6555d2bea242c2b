use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::harness::*;

#[tokio::test]
async fn a_client_that_stalls_before_the_end_of_its_headers_is_let_go_and_a_slow_answer_is_not() {
    let world = Setup::default().with("TENANTRY_HEADER_TIMEOUT", "2s").start().await;
    let whole = "GET /readyz HTTP/1.1\r\nHost: a\r\n\r\n";
    let stalls =
        ["", "PRI * HT", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", "GET / HTTP/1.1\r\nHo", &format!("{whole}GET / HT")];
    let mut sockets = Vec::new();
    for url in [&world.server.admin_url, &world.server.router_url] {
        for sent in stalls {
            let mut socket = TcpStream::connect(url.trim_start_matches("http://")).await.unwrap();
            socket.write_all(sent.as_bytes()).await.unwrap();
            sockets.push((sent, socket));
        }
    }

    world.failpoints("create-tenant/activate=hold");
    let http2 = reqwest::Client::builder().no_proxy().tls_certs_only([]).http2_prior_knowledge().build().unwrap();
    let create =
        |slug: &str| world.admin(reqwest::Method::POST, "/v1/tenants").body(format!(r#"{{"slug": "{slug}"}}"#));
    let let_go = async {
        for (sent, mut socket) in sockets {
            let mut answer = Vec::new();
            let closed = tokio::time::timeout(std::time::Duration::from_secs(90), socket.read_to_end(&mut answer));
            assert!(closed.await.is_ok(), "still open after {sent:?}");
            assert_eq!(answer.starts_with(b"HTTP/1.1 200"), sent.starts_with(whole), "{sent:?}");
        }
        // One more, so that the answers take longer than the timeout whenever they began.
        let mut socket = TcpStream::connect(world.server.admin_url.trim_start_matches("http://")).await.unwrap();
        let _ = socket.read(&mut [0]).await;
        world.failpoints("");
    };
    let (one, two, ()) = tokio::join!(create("acme").send(), http2.execute(create("globex").build().unwrap()), let_go);
    let (one, two) = (one.unwrap(), two.unwrap());
    assert!(one.status().is_success() && two.status().is_success(), "{one:?} {two:?}");
    assert_eq!(two.version(), reqwest::Version::HTTP_2);
}
