//! An address on loopback that can pass from one PostgreSQL server to another, as a DNS name or a virtual IP does.

use std::sync::{
    Arc,
    atomic::{AtomicU16, Ordering},
};

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
};

use super::Postgres;

pub struct Address {
    pub port: u16,
    target: Arc<AtomicU16>,
}

impl Address {
    pub fn of(postgres: &Postgres) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = Self { port: listener.local_addr().unwrap().port(), target: Arc::new(postgres.port.into()) };
        let target = address.target.clone();
        let serve = async move {
            let listener = TcpListener::from_std(listener).unwrap();
            while let Ok((mut client, _)) = listener.accept().await {
                let port = target.load(Ordering::SeqCst);
                tokio::spawn(async move {
                    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
                    client.set_nodelay(true).and(server.set_nodelay(true))?;
                    copy_bidirectional(&mut client, &mut server).await
                });
            }
        };
        // Starting a PostgreSQL server blocks the test's own thread.
        std::thread::spawn(|| {
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(serve)
        });
        address
    }

    /// Connections that are open stay where they are.
    pub fn pass_to(&self, postgres: &Postgres) {
        self.target.store(postgres.port, Ordering::SeqCst);
    }
}
