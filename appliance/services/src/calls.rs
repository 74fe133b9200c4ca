//! Calls the forwarder from any thread. Each call has a channel to itself, so that a slow one holds
//! up no other.

use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use weir_protocol::services::{Call, CallReply, Channel, MAX_CALL_CHANNELS};

use crate::lock;

#[derive(Clone)]
pub(crate) struct Calls(Arc<(Mutex<Pool>, Condvar)>);

struct Pool {
    /// Takes the far ends of new channels to the forwarder.
    opener: Channel<(), ()>,
    idle: Vec<Channel<Call, CallReply>>,
    opened: usize,
}

impl Calls {
    pub(crate) fn new(opener: Channel<(), ()>) -> Self {
        Self(Arc::new((Mutex::new(Pool { opener, idle: Vec::new(), opened: 0 }), Condvar::new())))
    }

    /// Blocks until the forwarder has answered.
    pub(crate) fn call(&self, call: Call) -> io::Result<CallReply> {
        let (pool, returned) = &*self.0;
        let is_exhausted =
            |pool: &mut Pool| pool.idle.is_empty() && pool.opened == MAX_CALL_CHANNELS;
        let mut channel = returned
            .wait_while(lock(pool), is_exhausted)
            .unwrap_or_else(PoisonError::into_inner)
            .take()?;
        let (reply, mut pool) = (channel.ask(call, Vec::new()), lock(pool));
        match reply {
            Ok(_) => pool.idle.push(channel),
            Err(_) => pool.opened -= 1,
        }
        returned.notify_one();
        reply
    }
}

impl Pool {
    fn take(&mut self) -> io::Result<Channel<Call, CallReply>> {
        if let Some(channel) = self.idle.pop() {
            return Ok(channel);
        }
        let (near, far) = Channel::pair()?;
        self.opener.ask((), vec![far])?;
        self.opened += 1;
        Ok(near)
    }
}
