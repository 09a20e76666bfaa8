//! Making connections, on threads: TCP, TLS and a `Hello` each way.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use format::cluster::{Member, Run};
use protocol::cluster::{Hello, Lane, VERSION};
use rustix::net::sockopt;
use rustls::{ClientConnection, ServerConnection};

use crate::tls::{self, Identity};

/// The time allowed for connecting, and then again for the rest of the handshake.
const TIMEOUT: Duration = Duration::from_secs(2);
/// A connection whose data goes unacknowledged for this long is broken.
const STUCK_MILLIS: u32 = 5000;
/// The most callers whose handshakes are under way at once.
const CALLERS: usize = 32;

/// A connection whose other end is a node of this cluster.
pub struct Established {
    pub socket: TcpStream,
    pub tls: Option<rustls::Connection>,
    pub peer: Hello,
}

/// What the threads report.
pub enum Handshake {
    /// A connection that another node has made.
    Accepted(Box<Established>),
    /// Both connections to a node, or why there are none.
    Dialled(Run, Result<Vec<Established>, String>),
}

/// What a node shows of itself, and where the outcomes of its handshakes go.
#[derive(Clone)]
pub struct Handshaker {
    pub hello: Hello,
    pub identity: Option<Identity>,
    pub report: Arc<dyn Fn(Handshake) + Send + Sync>,
}

/// A socket on which even a trickle of bytes cannot keep a thread past a deadline.
struct Timed<'a>(&'a TcpStream, Instant);

impl Timed<'_> {
    fn left(&self) -> io::Result<Option<Duration>> {
        let left = self.1.checked_duration_since(Instant::now()).filter(|left| !left.is_zero());
        left.map(Some).ok_or(io::ErrorKind::TimedOut.into())
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.set_read_timeout(self.left()?).and_then(|()| self.0.read(into))
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.set_write_timeout(self.left()?).and_then(|()| self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The caller speaks first, and the other answers on the lane that it names.
fn exchange(
    stream: &mut (impl Read + Write),
    own: &Hello,
    lane: Option<Lane>,
) -> io::Result<Hello> {
    let mut bytes = [0; Hello::LEN];
    if let Some(lane) = lane {
        stream.write_all(&Hello { lane, ..own.clone() }.encode()).and_then(|()| stream.flush())?;
    }
    stream.read_exact(&mut bytes)?;
    let peer = Hello::decode(&bytes).map_err(|_| {
        io::Error::other("it is no csdfs node, or only one of the two has --insecure")
    })?;
    if lane.is_none() {
        stream
            .write_all(&Hello { lane: peer.lane, ..own.clone() }.encode())
            .and_then(|()| stream.flush())?;
    }
    Ok(peer)
}

impl Handshaker {
    fn handshake(
        &self,
        socket: TcpStream,
        mut tls: Option<rustls::Connection>,
        lane: Option<Lane>,
    ) -> io::Result<Established> {
        socket.set_nodelay(true)?;
        sockopt::set_tcp_user_timeout(&socket, STUCK_MILLIS)?;
        let timed = &mut Timed(&socket, Instant::now() + TIMEOUT);
        let peer = match &mut tls {
            None => exchange(timed, &self.hello, lane),
            Some(rustls::Connection::Client(tls)) => {
                exchange(&mut rustls::Stream::new(tls, timed), &self.hello, lane)
            }
            Some(rustls::Connection::Server(tls)) => {
                exchange(&mut rustls::Stream::new(tls, timed), &self.hello, lane)
            }
        }?;
        let is_named = |tls: &rustls::Connection| {
            tls.peer_certificates()
                .and_then(<[_]>::first)
                .is_some_and(|it| tls::bears(it, &peer.name))
        };
        let problem = if peer.version != VERSION {
            format!("it has protocol version {}, and this csdfs has {VERSION}", peer.version)
        } else if peer.cluster != self.hello.cluster {
            "it is a node of another cluster".into()
        } else if !tls.as_ref().is_none_or(is_named) {
            format!("it calls itself {}, which its certificate does not", peer.name)
        } else {
            return socket.set_nonblocking(true).map(|()| Established { socket, tls, peer });
        };
        Err(io::Error::other(problem))
    }

    fn connect(&self, member: &Member, lane: Lane) -> io::Result<Established> {
        let mut socket = Err(io::Error::other("its name has no address"));
        for address in member.address.to_socket_addrs()? {
            socket = socket.or_else(|_| TcpStream::connect_timeout(&address, TIMEOUT));
        }
        let secure = |identity: &Identity| {
            let name = member.name.clone().try_into().map_err(io::Error::other)?;
            ClientConnection::new(identity.client.clone(), name)
                .map(Into::into)
                .map_err(io::Error::other)
        };
        let established =
            self.handshake(socket?, self.identity.as_ref().map(secure).transpose()?, Some(lane))?;
        let expected = (established.peer.run, established.peer.lane) == (member.run, lane);
        expected.then_some(established).ok_or_else(|| io::Error::other("it has been restarted"))
    }

    /// Makes both connections to `member`, and reports the outcome.
    pub fn dial(&self, member: Member) -> io::Result<()> {
        let handshaker = self.clone();
        let dial = move || {
            let both: io::Result<_> = [Lane::Urgent, Lane::Bulk]
                .into_iter()
                .map(|lane| handshaker.connect(&member, lane))
                .collect();
            (handshaker.report)(Handshake::Dialled(member.run, both.map_err(|it| it.to_string())));
        };
        thread::Builder::new().name("csdfs-dial".into()).spawn(dial).map(drop)
    }

    /// Reports each connection that comes in, for as long as the process lasts.
    pub fn accept(&self, listener: TcpListener) -> io::Result<()> {
        let handshaker = Arc::new(self.clone());
        let accept = move || {
            for socket in listener.incoming() {
                match socket {
                    Ok(socket) if Arc::strong_count(&handshaker) <= CALLERS => {
                        let handshaker = handshaker.clone();
                        drop(
                            thread::Builder::new()
                                .name("csdfs-greet".into())
                                .spawn(move || handshaker.answer(socket)),
                        );
                    }
                    _ => thread::sleep(Duration::from_millis(10)),
                }
            }
        };
        thread::Builder::new().name("csdfs-accept".into()).spawn(accept).map(drop)
    }

    fn answer(&self, socket: TcpStream) {
        let from = socket.peer_addr().map_or(String::new(), |address| address.ip().to_string());
        let tls = self
            .identity
            .as_ref()
            .map(|it| ServerConnection::new(it.server.clone()).map(Into::into));
        match tls
            .transpose()
            .map_err(io::Error::other)
            .and_then(|tls| self.handshake(socket, tls, None))
        {
            Ok(established) => (self.report)(Handshake::Accepted(established.into())),
            Err(error) => {
                tracing::warn!(event = "peer_refused", "refused a connection from {from}: {error}")
            }
        }
    }
}
