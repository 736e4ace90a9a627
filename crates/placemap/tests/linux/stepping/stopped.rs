//! A thread that stays stopped inside a call, while others go on.

use super::stepper::{Next, Stop, step};
use crate::support::rounds;
use crate::waiting::Worker;
use std::sync::mpsc::{Sender, channel};

type Handler = Box<dyn FnOnce() + Send>;

pub struct Stopped<T> {
    worker: Worker<T>,
    handler: Sender<Handler>,
}

impl<T: Send + 'static> Stopped<T> {
    /// Runs `call` on a new thread until `is_there` holds. If it never does, the call is over.
    /// `call` must not use the heap.
    pub fn when(
        mut is_there: impl FnMut(Stop) -> bool + Send + 'static,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Self {
        let ((handler, handlers), (arrival, arrivals)) = (channel::<Handler>(), channel());
        let worker = Worker::start(move || {
            step(call, |stop| {
                if !is_there(stop) {
                    return Next::Step;
                }
                arrival.send(()).unwrap();
                handlers.iter().for_each(|handler| handler());
                Next::Run
            })
        });
        // An error means that the call is over.
        _ = arrivals.recv();
        Self { worker, handler }
    }

    /// Stops it as a signal would that is sent at that stop.
    pub fn by_signal(number: usize, call: impl FnOnce() -> T + Send + 'static) -> Self {
        Self::when(move |stop| stop.number >= number && !stop.are_signals_blocked, call)
    }

    /// Has the thread run `handler` where it is stopped, unless the call is over, and then go on.
    pub fn resume_after(self, handler: impl FnOnce() + Send + 'static) -> Worker<T> {
        _ = self.handler.send(Box::new(handler));
        self.worker
    }

    #[track_caller]
    pub fn finish(self) -> T {
        self.resume_after(|| ()).join_or("the stopped call never ends")
    }
}

/// Makes the call, and gives the numbers of some of its stops. Up to half are beside a system call.
pub fn sample_stops<T>(call: impl FnOnce() -> T) -> Vec<usize> {
    /// Each stop is reached from the call's start, so a longer call gets fewer of them.
    const STEPS: u64 = 300_000;
    let (mut numbers, mut count) = (Vec::new(), 0);
    step(call, |stop| {
        numbers.extend(stop.is_by_system_call.then_some(stop.number));
        count += 1;
        Next::Step
    });
    let wanted = (2 * rounds(STEPS) as usize / count).max(4);
    let mut random = fastrand::Rng::with_seed(1);
    random.shuffle(&mut numbers);
    numbers.truncate(wanted / 2);
    numbers.resize_with(wanted, || random.usize(..count));
    numbers
}
