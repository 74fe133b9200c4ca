//! How other threads reach what a packet core owns: they send it a short errand, which it runs
//! between two bursts. The core takes no lock, and neither allocates nor frees.

use std::any::Any;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;

/// How long a core may leave an errand waiting before it is taken to have hung.
const HANG_LIMIT: Duration = Duration::from_secs(5);
const SHORTEST_WAIT: Duration = Duration::from_micros(10);
const LONGEST_WAIT: Duration = Duration::from_millis(1);

trait Errand<C>: Any + Send {
    fn run(&mut self, core: &mut C);
}

struct Task<T, C> {
    data: T,
    work: fn(&mut T, &mut C),
}

impl<T: Send + 'static, C: 'static> Errand<C> for Task<T, C> {
    fn run(&mut self, core: &mut C) {
        (self.work)(&mut self.data, core);
    }
}

struct Trays<C> {
    waiting: ArrayQueue<Box<dyn Errand<C>>>,
    done: ArrayQueue<Box<dyn Errand<C>>>,
}

/// The core's end.
pub(crate) struct Inbox<C>(Arc<Trays<C>>);

/// The other threads' end. They take turns.
pub(crate) struct Courier<C>(Mutex<Arc<Trays<C>>>);

/// The core did not answer within [`HANG_LIMIT`].
#[derive(Debug)]
pub(crate) struct Hung;

pub(crate) fn errands<C>() -> (Courier<C>, Inbox<C>) {
    let trays = Arc::new(Trays { waiting: ArrayQueue::new(1), done: ArrayQueue::new(1) });
    (Courier(Mutex::new(Arc::clone(&trays))), Inbox(trays))
}

impl<C: 'static> Inbox<C> {
    #[inline]
    pub(super) fn has_errand(&self) -> bool {
        !self.0.waiting.is_empty()
    }

    #[cold]
    pub(super) fn serve(&self, core: &mut C) {
        if let Some(mut errand) = self.0.waiting.pop() {
            errand.run(core);
            // There is one errand at a time, so there is room.
            let _ = self.0.done.push(errand);
        }
    }
}

impl<C: 'static> Courier<C> {
    /// Has the core run `work` on `data`, and gives `data` back.
    pub(crate) fn visit<T: Send + 'static>(
        &self,
        data: T,
        work: fn(&mut T, &mut C),
    ) -> Result<T, Hung> {
        let trays = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        trays.waiting.push(Box::new(Task { data, work })).map_err(|_| Hung)?;
        // Sleeps are added up, and the clock is not read: time in which the whole process was
        // stopped is not the core's fault.
        let mut waited = Duration::ZERO;
        while waited < HANG_LIMIT {
            let pause = waited.clamp(SHORTEST_WAIT, LONGEST_WAIT);
            thread::sleep(pause);
            waited += pause;
            if let Some(errand) = trays.done.pop() {
                let errand: Box<dyn Any> = errand;
                return errand.downcast::<Task<T, C>>().map(|task| task.data).map_err(|_| Hung);
            }
        }
        Err(Hung)
    }
}
