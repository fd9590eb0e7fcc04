//! Stands between a target and those who connect to it, to stop a migration at an exact step.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use slotwise_e2e::{Cluster, Port, cmd, eventually};

pub struct Relay {
    port: Port,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// A word, and how many times it is yet to pass.
    trap: Option<(&'static str, usize)>,
    /// Both ends of the connection that has been stopped.
    caught: Option<[TcpStream; 2]>,
}

impl Relay {
    pub fn before(cluster: &Cluster, target: usize) -> Relay {
        let relay = Relay { port: Port::reserve(), state: Arc::default() };
        let listener = TcpListener::bind(("127.0.0.1", relay.port.number())).unwrap();
        let (address, state) = (cluster[target].address(), Arc::downgrade(&relay.state));
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Some(state) = state.upgrade() else { return };
                let Ok(far) = TcpStream::connect(address) else { continue };
                for ends in [[&near, &far], [&far, &near]] {
                    let (ends, state) = (ends.map(|end| end.try_clone().unwrap()), state.clone());
                    thread::spawn(move || carry(ends, &state));
                }
            }
        });
        relay
    }

    /// Has the target announce the relay's port, and waits until the source knows it.
    pub fn interpose(&self, cluster: &Cluster, source: usize, target: usize) {
        let port = self.port.number();
        cluster[target].client().ok(cmd!["CONFIG", "SET", "cluster-announce-port", port]);
        eventually("the source hears of the relay", || {
            cluster.members(source).iter().any(|member| member.port == port)
        });
    }

    /// Lets `word` through `passes` times, and stops the connection that next carries it.
    pub fn set_trap(&self, word: &'static str, passes: usize) {
        self.state.lock().unwrap().trap = Some((word, passes));
    }

    pub fn wait_for_catch(&self) {
        eventually("the step is reached", || self.state.lock().unwrap().caught.is_some());
    }

    pub fn cut(&self) {
        close(self.state.lock().unwrap().caught.take().unwrap());
    }
}

fn carry(mut ends: [TcpStream; 2], state: &Mutex<State>) {
    let _ = ends[1].set_nodelay(true);
    let mut buffer = vec![0; 1 << 16];
    while let io::Result::Ok(count @ 1..) = ends[0].read(&mut buffer) {
        let mut state = state.lock().unwrap();
        if let Some((word, passes)) = &mut state.trap
            && String::from_utf8_lossy(&buffer[..count]).contains(*word)
        {
            if *passes == 0 {
                *state = State { trap: None, caught: Some(ends) };
                return;
            }
            *passes -= 1;
        }
        drop(state);
        if ends[1].write_all(&buffer[..count]).is_err() {
            return close(ends);
        }
    }
    // The other direction stays open. A source may hear of the claim over the bus, and hang up, just
    // before the target's answer comes.
    _ = ends[1].shutdown(Shutdown::Write);
}

fn close(ends: [TcpStream; 2]) {
    ends.iter().for_each(|end| drop(end.shutdown(Shutdown::Both)));
}
