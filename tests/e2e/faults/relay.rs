//! Stands between a server and its clients on loopback, and can cut every connection.

use std::time::Duration;

use tokio::{
    io::{self, AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    runtime,
    sync::watch,
    time::sleep,
};

pub struct Relay {
    pub port: u16,
    /// Each change is a cut. It says for how long requests still arrive while their answers do not.
    cuts: watch::Sender<Duration>,
}

impl Relay {
    /// It has a thread of its own, so that on a busy machine a lease's renewal does not queue behind the writers.
    pub fn to(server_port: u16) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let (port, cuts) = (listener.local_addr().unwrap().port(), watch::Sender::default());
        let mut heard = cuts.subscribe();
        let serve = async move {
            let listener = TcpListener::from_std(listener).unwrap();
            loop {
                tokio::select! {
                    biased;
                    changed = heard.changed() => if changed.is_err() { return },
                    accepted = listener.accept() => if let Ok((client, _)) = accepted {
                        tokio::spawn(carry(client, server_port, heard.clone()));
                    },
                }
            }
        };
        std::thread::spawn(|| runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(serve));
        Self { port, cuts }
    }

    /// A statement that is sent during `silence` takes effect, and its sender never learns so.
    pub async fn cut(&self, silence: Duration) {
        self.cuts.send_replace(silence);
        sleep(silence).await;
    }
}

async fn carry(mut client: TcpStream, server_port: u16, mut cuts: watch::Receiver<Duration>) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", server_port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let requests = async {
        pass_on(from_client, to_server).await;
        std::future::pending().await
    };
    let answers = async {
        let silence = tokio::select! {
            () = pass_on(from_server, to_client) => Duration::ZERO,
            _ = cuts.changed() => *cuts.borrow(),
        };
        sleep(silence).await;
    };
    tokio::select! {
        () = requests => {}
        () = answers => {}
    }
    Ok(())
}

async fn pass_on(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
    let _ = io::copy(&mut from, &mut to).await;
    let _ = to.shutdown().await;
}
