//! A TCP relay on the loopback interface, which loses data and breaks connections when it is told to.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

pub struct Relay {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    sockets: Mutex<Vec<Arc<TcpStream>>>,
    is_lossy: AtomicBool,
    is_over: AtomicBool,
}

impl Relay {
    pub fn to(target: SocketAddr) -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Relay { address: listener.local_addr().unwrap(), shared: Arc::default() };
        let shared = relay.shared.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.is_over.load(SeqCst)) {
                let Ok(far) = TcpStream::connect(target) else { continue };
                let [near, far] = [near, far].map(Arc::new);
                shared.sockets.lock().unwrap().extend([near.clone(), far.clone()]);
                for (from, to) in [(near.clone(), far.clone()), (far, near)] {
                    let shared = shared.clone();
                    thread::spawn(move || shared.pump(&from, &to));
                }
            }
        });
        relay
    }

    /// From now on nothing gets through, and no end is told.
    pub fn lose_everything(&self) {
        self.shared.is_lossy.store(true, SeqCst);
    }

    /// Breaks the connections that there are. New ones work.
    pub fn reset(&self) {
        let mut sockets = self.shared.sockets.lock().unwrap();
        sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        self.shared.is_lossy.store(false, SeqCst);
    }
}

impl Shared {
    fn pump(&self, mut from: &TcpStream, mut to: &TcpStream) {
        let (mut bytes, _) = ([0; 16 << 10], to.set_nodelay(true));
        while let Ok(len @ 1..) = from.read(&mut bytes) {
            if !self.is_lossy.load(SeqCst) && to.write_all(&bytes[..len]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.is_over.store(true, SeqCst);
        // This wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
        self.reset();
    }
}
