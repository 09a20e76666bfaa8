//! A bare TCP relay over the hops of a chain: the origin sends to the first replica, which passes
//! it on to the second, and each answers the origin. Its threads block in the kernel, and store nothing.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

pub struct Relay {
    /// To the first replica, and from the second. Their threads end with these.
    replicas: [TcpStream; 2],
    message: Vec<u8>,
}

fn pair() -> io::Result<(TcpStream, TcpStream)> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (near, (far, _)) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?);
    near.set_nodelay(true).and(far.set_nodelay(true)).map(|()| (near, far))
}

fn replica(
    mut from: TcpStream,
    mut next: Option<TcpStream>,
    mut origin: TcpStream,
    len: usize,
) -> io::Result<()> {
    let mut message = vec![0; len];
    loop {
        from.read_exact(&mut message)?;
        next.iter_mut().try_for_each(|next| next.write_all(&message))?;
        origin.write_all(&message[..8])?;
    }
}

impl Relay {
    pub fn start(len: usize) -> io::Result<Relay> {
        let ((first, at_first), (onward, at_second), (second, back)) = (pair()?, pair()?, pair()?);
        for (from, next, origin) in
            [(at_first.try_clone()?, Some(onward), at_first), (at_second, None, back)]
        {
            thread::Builder::new().spawn(move || replica(from, next, origin, len))?;
        }
        Ok(Relay { replicas: [first, second], message: vec![1; len] })
    }

    pub fn round_trip(&mut self) -> io::Result<Duration> {
        let began = Instant::now();
        self.replicas[0].write_all(&self.message)?;
        self.replicas.iter_mut().try_for_each(|replica| replica.read_exact(&mut [0; 8]))?;
        Ok(began.elapsed())
    }
}
