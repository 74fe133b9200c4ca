//! How other threads reach what a packet core owns: they put a short request into its mailbox, and
//! it runs that between two bursts. The core takes no lock, and neither allocates nor frees.

use std::any::Any;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;

/// How long a core may leave a request waiting before it is taken to have hung.
const HANG_LIMIT: Duration = Duration::from_secs(5);
const SHORTEST_WAIT: Duration = Duration::from_micros(10);
const LONGEST_WAIT: Duration = Duration::from_millis(1);

trait Request<C>: Any + Send {
    fn run(&mut self, core: &mut C);
}

struct Task<T, C> {
    data: T,
    work: fn(&mut T, &mut C),
}

impl<T: Send + 'static, C: 'static> Request<C> for Task<T, C> {
    fn run(&mut self, core: &mut C) {
        (self.work)(&mut self.data, core);
    }
}

/// Each holds at most one request.
struct Slots<C> {
    waiting: ArrayQueue<Box<dyn Request<C>>>,
    done: ArrayQueue<Box<dyn Request<C>>>,
}

/// The core's end.
pub(crate) struct Mailbox<C>(Arc<Slots<C>>);

/// The other threads' end. One of them uses it at a time.
pub(crate) struct CoreHandle<C>(Mutex<Arc<Slots<C>>>);

/// The core did not answer within [`HANG_LIMIT`].
#[derive(Debug)]
pub(crate) struct Hung;

pub(crate) fn mailbox<C>() -> (CoreHandle<C>, Mailbox<C>) {
    let slots = Arc::new(Slots { waiting: ArrayQueue::new(1), done: ArrayQueue::new(1) });
    (CoreHandle(Mutex::new(Arc::clone(&slots))), Mailbox(slots))
}

impl<C: 'static> Mailbox<C> {
    #[inline]
    pub(super) fn has_request(&self) -> bool {
        !self.0.waiting.is_empty()
    }

    #[cold]
    pub(super) fn serve(&self, core: &mut C) {
        if let Some(mut request) = self.0.waiting.pop() {
            request.run(core);
            // There is one request at a time, so there is room.
            let _ = self.0.done.push(request);
        }
    }
}

impl<C: 'static> CoreHandle<C> {
    /// Has the core run `work` on `data`, and gives `data` back.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        data: T,
        work: fn(&mut T, &mut C),
    ) -> Result<T, Hung> {
        let slots = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        slots.waiting.push(Box::new(Task { data, work })).map_err(|_| Hung)?;
        // Sleeps are added up, and the clock is not read: time in which the whole process was
        // stopped is not the core's fault.
        let mut waited = Duration::ZERO;
        while waited < HANG_LIMIT {
            let pause = waited.clamp(SHORTEST_WAIT, LONGEST_WAIT);
            thread::sleep(pause);
            waited += pause;
            if let Some(request) = slots.done.pop() {
                let request: Box<dyn Any> = request;
                return request.downcast::<Task<T, C>>().map(|task| task.data).map_err(|_| Hung);
            }
        }
        Err(Hung)
    }
}
