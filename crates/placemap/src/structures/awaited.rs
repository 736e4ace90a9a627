//! A task's wait for an event. No event loop can poll an event, so a thread waits for the task.

use crate::{Result, raw};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::thread::JoinHandle;

#[derive(Default)]
struct News {
    /// `Ok(true)` while the thread has taken the event, and the task does not know.
    outcome: Option<Result<bool>>,
    waker: Option<Waker>,
}

struct Errand {
    event: Arc<raw::Event>,
    cancel: raw::Event,
    news: Mutex<News>,
}

impl Errand {
    fn news(&self) -> MutexGuard<'_, News> {
        self.news.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, begun: Sender<()>) {
        // The receiver is there until this is sent or dropped.
        let has_begun = || _ = begun.send(());
        let outcome = raw::wait_for_either(&self.cancel, &self.event, &has_begun).map(|it| it == 1);
        drop(begun);
        let waker = {
            let mut news = self.news();
            news.outcome = Some(outcome);
            news.waker.take()
        };
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

pub(super) struct Awaited {
    errand: Arc<Errand>,
    thread: Option<JoinHandle<()>>,
    /// A forked child does not have the thread.
    process: u32,
}

impl Awaited {
    /// It returns once the thread waits, so that no later set is missed.
    pub fn start(event: Arc<raw::Event>) -> Result<Self> {
        let (cancel, _) = raw::create_event(None, true)?;
        let errand = Arc::new(Errand { event, cancel, news: Mutex::default() });
        let (own, (begun, beginning)) = (errand.clone(), mpsc::channel());
        let thread = std::thread::Builder::new().name("placemap-event".into());
        let thread = thread.spawn(move || own.run(begun)).map_err(raw::from_io)?;
        // It fails if the wait has ended at once.
        _ = beginning.recv();
        Ok(Self { errand, thread: Some(thread), process: std::process::id() })
    }

    pub fn poll(&mut self, context: &Context) -> Poll<Result<()>> {
        if self.process != std::process::id() {
            *self = Self::start(self.errand.event.clone())?;
        }
        // Cloning and dropping a waker run the executor's code, so they stay outside the lock.
        let mut waker = Some(context.waker().clone());
        let mut news = self.errand.news();
        std::mem::swap(&mut news.waker, &mut waker);
        let outcome = news.outcome.as_mut().map(|outcome| std::mem::replace(outcome, Ok(false)));
        drop(news);
        outcome.map_or(Poll::Pending, |outcome| Poll::Ready(outcome.map(drop)))
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        let thread = self.thread.take();
        if self.process != std::process::id() {
            return std::mem::forget(thread);
        }
        // A waker that drops the task runs on the thread, which then has its outcome already.
        let mut news = self.errand.news();
        let (is_waiting, _waker) = (news.outcome.is_none(), news.waker.take());
        drop(news);
        if is_waiting && raw::set_event(&self.errand.cancel, true).is_ok() {
            // It has no waker to call, and so neither panics nor waits for the executor.
            _ = thread.map(JoinHandle::join);
        }
        if self.errand.news().outcome == Some(Ok(true)) {
            // Setting an open event cannot fail.
            _ = raw::set_event(&self.errand.event, true);
        }
    }
}
