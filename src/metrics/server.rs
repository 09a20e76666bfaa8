//! As much of HTTP as a scraper needs. It never waits for a peer, and holds a bounded amount for a
//! bounded number of them.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// One more than this drops the oldest, so idle connections cannot keep a scraper out.
const PEERS: usize = 32;
const MAX_REQUEST: usize = 8 << 10;
/// The time that a peer has, from its connecting to its reading the last byte.
const DEADLINE: Duration = Duration::from_secs(10);
/// The rest after a failure that would come again at once, such as a lack of descriptors.
const BACK_OFF: Duration = Duration::from_millis(50);

struct Peer {
    stream: TcpStream,
    deadline: Instant,
    stage: Stage,
}

enum Stage {
    Asking(Vec<u8>),
    /// Holds what is left to send.
    Answered(VecDeque<u8>),
    /// Closing with input unread would reset the connection, and could cut off the answer.
    Leaving,
}

/// Serves `page` at `/metrics`, for ever.
pub fn serve(listener: &TcpListener, mut page: impl FnMut() -> Option<String>) {
    let mut peers = VecDeque::<Peer>::new();
    loop {
        wait(listener, &peers);
        let now = Instant::now();
        peers.retain_mut(|peer| {
            now < peer.deadline
                && peer.advance(&mut page).unwrap_or_else(|error| {
                    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
                })
        });
        match listener
            .accept()
            .and_then(|(stream, _)| stream.set_nonblocking(true).map(|()| stream))
        {
            Ok(stream) => {
                peers.drain(..(peers.len() + 1).saturating_sub(PEERS));
                let deadline = Instant::now() + DEADLINE;
                peers.push_back(Peer { stream, deadline, stage: Stage::Asking(Vec::new()) });
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(_) => std::thread::sleep(BACK_OFF),
        }
    }
}

fn wait(listener: &TcpListener, peers: &VecDeque<Peer>) {
    let mut fds = vec![PollFd::new(listener, PollFlags::IN)];
    fds.extend(peers.iter().map(|peer| match peer.stage {
        Stage::Answered(_) => PollFd::new(&peer.stream, PollFlags::OUT),
        _ => PollFd::new(&peer.stream, PollFlags::IN),
    }));
    let left =
        peers.front().map(|oldest| oldest.deadline.saturating_duration_since(Instant::now()));
    if poll(&mut fds, left.and_then(|left| Timespec::try_from(left).ok()).as_ref()).is_err() {
        std::thread::sleep(BACK_OFF);
    }
}

impl Peer {
    /// Makes one transfer, and says whether there is more to do.
    fn advance(&mut self, page: impl FnOnce() -> Option<String>) -> io::Result<bool> {
        let mut input = [0; 1024];
        match &mut self.stage {
            Stage::Asking(request) => {
                let read = self.stream.read(&mut input)?;
                request.extend(input[..read].iter().filter(|&&byte| byte != b'\r'));
                if request.len() > MAX_REQUEST || request.windows(2).any(|pair| pair == b"\n\n") {
                    self.stage = Stage::Answered(answer(request, page).into_bytes().into());
                }
                Ok(read > 0)
            }
            Stage::Answered(rest) => {
                let written = self.stream.write(rest.make_contiguous())?;
                rest.drain(..written);
                if rest.is_empty() {
                    self.stream.shutdown(Shutdown::Write)?;
                    self.stage = Stage::Leaving;
                }
                Ok(true)
            }
            Stage::Leaving => Ok(self.stream.read(&mut input)? > 0),
        }
    }
}

fn answer(request: &[u8], page: impl FnOnce() -> Option<String>) -> String {
    let mut words = request.split(|byte| b" ?\n".contains(byte));
    let (method, path) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let (status, body) = match (method, path) {
        _ if request.len() > MAX_REQUEST => {
            ("431 Request Header Fields Too Large", "the request is over 8 KiB\n".into())
        }
        (b"GET" | b"HEAD", b"/metrics") => match page() {
            Some(page) => ("200 OK", page),
            None => ("503 Service Unavailable", "the runtime does not answer\n".into()),
        },
        (b"GET" | b"HEAD", _) => ("404 Not Found", "the metrics are at /metrics\n".into()),
        _ => ("405 Method Not Allowed", "use GET\n".into()),
    };
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == b"HEAD" { "" } else { &body }
    )
}
