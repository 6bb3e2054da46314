//! Servers on loopback that pass connections on: over a long link, or as a SOCKS5 proxy.

use std::io::{self, Read as _, Write as _};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Gives each connection a thread. Dropping it closes them all.
pub struct Server {
    pub address: SocketAddr,
    /// `None` once it has stopped.
    accepted: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Server {
    pub fn start(serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port");
        let address = listener.local_addr().expect("a bound socket has an address");
        let (accepted, serve) = (Arc::new(Mutex::new(Some(Vec::new()))), Arc::new(serve));
        let list = accepted.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (mut list, serve) = (list.lock(), serve.clone());
                let Some(list) = list.as_mut() else { return };
                list.extend(stream.try_clone());
                thread::spawn(move || {
                    stream.set_nodelay(true).and_then(|()| serve(stream.try_clone()?)).ok();
                    stream.shutdown(Shutdown::Both)
                });
            }
        });
        Self { address, accepted }
    }

    /// Since it started.
    pub fn connections(&self) -> usize {
        self.accepted.lock().as_ref().map_or(0, Vec::len)
    }

    /// Passes every connection on to `to`, with this round trip.
    pub fn link(to: SocketAddr, round_trip: Duration) -> Self {
        Self::start(move |client| splice(client, to, round_trip / 2))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.accepted.lock().take().into_iter().flatten().for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
        // This wakes the listener, which then ends.
        TcpStream::connect(self.address).ok();
    }
}

fn splice(client: TcpStream, to: SocketAddr, delay: Duration) -> io::Result<()> {
    let server = TcpStream::connect(to)?;
    server.set_nodelay(true)?;
    let (from_client, to_server) = (client.try_clone()?, server.try_clone()?);
    thread::spawn(move || pass_on(from_client, to_server, delay));
    pass_on(server, client, delay)
}

fn pass_on(mut from: TcpStream, mut to: TcpStream, delay: Duration) -> io::Result<()> {
    let (send, pieces) = mpsc::sync_channel(1024);
    thread::spawn(move || {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(len @ 1..) = from.read(&mut buffer)
            && send.send((Instant::now() + delay, buffer[..len].to_vec())).is_ok()
        {}
    });
    for (due, piece) in pieces {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        to.write_all(&piece)?;
    }
    to.shutdown(Shutdown::Both)
}

/// What a client has asked of a [`Socks`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dial {
    pub user: Option<String>,
    pub host: String,
    pub port: u16,
}

/// A SOCKS5 proxy that takes only names, and connects every one of them to the same address.
pub struct Socks {
    pub server: Server,
    dials: Arc<Mutex<Vec<Dial>>>,
}

fn read<const N: usize>(from: &mut TcpStream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes).map(|()| bytes)
}

fn read_counted(from: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; read::<1>(from)?[0].into()];
    from.read_exact(&mut bytes).map(|()| bytes)
}

impl Socks {
    pub fn start(to: SocketAddr) -> Self {
        const BY_PASSWORD: u8 = 2;
        let dials = Arc::<Mutex<Vec<Dial>>>::default();
        let noted = dials.clone();
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        let server = Server::start(move |mut client| {
            read::<1>(&mut client)?;
            let (logs_in, mut user) = (read_counted(&mut client)?.contains(&BY_PASSWORD), None);
            client.write_all(&[5, if logs_in { BY_PASSWORD } else { 0 }])?;
            if logs_in {
                read::<1>(&mut client)?;
                user = Some(text(read_counted(&mut client)?));
                read_counted(&mut client)?;
                client.write_all(&[1, 0])?;
            }
            if read(&mut client)? != [5, 1, 0, 3] {
                return Err(io::ErrorKind::Unsupported.into());
            }
            let (host, port) = (text(read_counted(&mut client)?), u16::from_be_bytes(read(&mut client)?));
            noted.lock().push(Dial { user, host, port });
            client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0])?;
            splice(client, to, Duration::ZERO)
        });
        Self { server, dials }
    }

    pub fn dials(&self) -> Vec<Dial> {
        self.dials.lock().clone()
    }
}
