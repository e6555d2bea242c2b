//! The listener, and the sweep that makes changes take effect on open connections.

use std::{
    io,
    net::IpAddr,
    sync::Arc,
    thread,
    time::{Duration, SystemTime},
};

use tenantry_protocol::{GatewayQuestion, GatewayReport};
use tenantry_router_core::Pipeline;
use tokio::{
    net::{TcpListener, TcpStream},
    runtime::{Builder, Handle},
    time::sleep,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    login, session,
    shared::{Options, Shared},
};

const SWEEP_INTERVAL: Duration = Duration::from_millis(400);

/// Clones share their clients.
#[derive(Clone)]
pub struct Gateway(Arc<Shared>, Handle);

impl Gateway {
    pub fn new(pipeline: Arc<Pipeline>, options: Options) -> io::Result<Self> {
        Ok(Self(Shared::new(pipeline, options).into(), start_runtime()?))
    }

    /// Ends once `stopping` is cancelled and the transactions under way have finished.
    pub async fn serve(&self, listener: TcpListener, stopping: CancellationToken) {
        let connections = TaskTracker::new();
        let serve = async {
            while let Some(accepted) = stopping.run_until_cancelled(listener.accept()).await {
                match accepted {
                    Ok((socket, peer)) => drop(
                        connections
                            .spawn_on(connect(self.0.clone(), socket.into_std(), peer.ip(), stopping.clone()), &self.1),
                    ),
                    Err(error) => {
                        tracing::warn!(%error, "the gateway cannot accept a connection");
                        sleep(Duration::from_millis(100)).await;
                    }
                }
            }
            drop(listener);
            self.0.stop();
            connections.close();
            connections.wait().await;
        };
        tokio::select! {
            () = serve => {}
            () = self.sweep() => {}
        }
    }

    /// Has clients check their access again after any change, and when their token expires.
    async fn sweep(&self) {
        let mut seen = 0;
        loop {
            sleep(SWEEP_INTERVAL).await;
            let has_changed = std::mem::replace(&mut seen, self.0.pipeline.cache.changes()) != seen;
            let now = SystemTime::now();
            self.0.registry.recheck(|client| has_changed || client.expires.is_some_and(|end| end <= now));
        }
    }

    /// Answers a question that any server of the fleet has asked.
    pub async fn answer(&self, question: GatewayQuestion) -> GatewayReport {
        match question {
            GatewayQuestion::Cancel(key) => {
                login::cancel(&self.0, key).await;
                GatewayReport::default()
            }
            GatewayQuestion::Clients(tenant) => self.0.registry.report(tenant),
        }
    }
}

/// The gateway has threads of its own, for half of the cores. Its work comes in pieces of microseconds, and threads that
/// wake each other for those cost more than they give. They last as long as the process, since pooled connections and
/// the budget's tasks may live on them.
fn start_runtime() -> io::Result<Handle> {
    let threads = thread::available_parallelism().map_or(1, |cores| cores.get() / 2);
    let runtime = match threads {
        0 | 1 => Builder::new_current_thread().enable_all().build()?,
        _ => Builder::new_multi_thread().worker_threads(threads).thread_name("gateway").enable_all().build()?,
    };
    let handle = runtime.handle().clone();
    thread::Builder::new().name("gateway".into()).spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

async fn connect(
    shared: Arc<Shared>,
    socket: io::Result<std::net::TcpStream>,
    peer: IpAddr,
    stopping: CancellationToken,
) {
    let Ok(socket) = socket.and_then(TcpStream::from_std) else { return };
    let _ = socket.set_nodelay(true);
    // Without keepalives, a client that vanishes would keep what it has pinned for ever.
    let keepalive =
        socket2::TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));
    let _ = socket2::SockRef::from(&socket).set_tcp_keepalive(&keepalive);
    // In a box, so that an idle client does not keep the memory that its login took.
    let admitted = Box::pin(stopping.run_until_cancelled(login::admit(&shared, socket, peer.to_canonical()))).await;
    if let Some(admitted) = admitted.flatten() {
        session::serve(shared, admitted).await;
    }
}
