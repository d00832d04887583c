//! A loopback relay to a real store, which can hold back an answer or cut the line. It is how a
//! test makes something happen *while* a query is running, with no sleeping.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::AbortOnDropHandle;

/// In the text of every query that evaluates a rule.
pub const RULE_SCAN: &str = "groupBitmapState";

pub struct Proxy {
    /// The store's URL, with the relay's address.
    pub url: String,
    shared: Arc<Shared>,
    _accepting: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Shared {
    traps: Mutex<Vec<Trap>>,
    is_cut: watch::Sender<bool>,
}

#[derive(Clone)]
struct Trap {
    needle: String,
    only_first: bool,
    sprung: CancellationToken,
    released: CancellationToken,
}

/// Holds answers back until it is dropped.
pub struct Held {
    sprung: CancellationToken,
    _release: DropGuard,
}

impl Held {
    /// Waits until the store has answered such a request, and the answer is being held.
    pub async fn reached(&self) {
        let limit = std::time::Duration::from_secs(120);
        tokio::time::timeout(limit, self.sprung.cancelled()).await.expect("no such request came");
    }
}

impl Proxy {
    pub async fn start(store_url: &str) -> Self {
        let mut url = url::Url::parse(store_url).unwrap();
        let target =
            format!("{}:{}", url.host_str().unwrap(), url.port_or_known_default().unwrap());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        let shared = Arc::new(Shared::default());
        let accepting = tokio::spawn({
            let shared = shared.clone();
            async move {
                while let Ok((client, _)) = listener.accept().await {
                    tokio::spawn(relay(client, target.clone(), shared.clone()));
                }
            }
        });
        Self { url: url.into(), shared, _accepting: AbortOnDropHandle::new(accepting) }
    }

    /// Holds the answer to the next request that contains `needle`.
    pub fn hold_next(&self, needle: &str) -> Held {
        self.trap(needle, true)
    }

    /// Holds the answer to every request that contains `needle`.
    pub fn hold_all(&self, needle: &str) -> Held {
        self.trap(needle, false)
    }

    fn trap(&self, needle: &str, only_first: bool) -> Held {
        let (sprung, released) = (CancellationToken::new(), CancellationToken::new());
        self.shared.traps.lock().push(Trap {
            needle: needle.to_owned(),
            only_first,
            sprung: sprung.clone(),
            released: released.clone(),
        });
        Held { sprung, _release: released.drop_guard() }
    }

    /// While cut, every connection is closed, along with any answer that was being held.
    pub fn set_cut(&self, is_cut: bool) {
        self.shared.is_cut.send_replace(is_cut);
    }
}

impl Shared {
    fn spring(&self, request: &[u8]) -> Option<Trap> {
        let mut traps = self.traps.lock();
        traps.retain(|trap| !trap.released.is_cancelled());
        let is_in_request = |trap: &Trap| String::from_utf8_lossy(request).contains(&trap.needle);
        let at = traps.iter().position(is_in_request)?;
        Some(if traps[at].only_first { traps.remove(at) } else { traps[at].clone() })
    }
}

async fn relay(mut client: TcpStream, target: String, shared: Arc<Shared>) {
    let mut is_cut = shared.is_cut.subscribe();
    let carry = async {
        let mut server = TcpStream::connect(target).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (mut request, mut answer) = (vec![0; 64 << 10], vec![0; 64 << 10]);
        let mut trap = None;
        loop {
            tokio::select! {
                read = client.read(&mut request) => {
                    let request = &request[..read?];
                    if request.is_empty() {
                        return std::io::Result::Ok(());
                    }
                    trap = trap.or_else(|| shared.spring(request));
                    server.write_all(request).await?;
                }
                read = server.read(&mut answer) => {
                    let answer = &answer[..read?];
                    if answer.is_empty() {
                        return Ok(());
                    }
                    if let Some(trap) = trap.take() {
                        trap.sprung.cancel();
                        trap.released.cancelled().await;
                    }
                    client.write_all(answer).await?;
                }
            }
        }
    };
    tokio::select! {
        biased;
        _ = is_cut.wait_for(|is_cut| *is_cut) => {}
        _ = carry => {}
    }
}
