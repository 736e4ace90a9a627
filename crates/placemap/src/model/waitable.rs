//! The kinds of object that a thread can wait for.

/// What a new waitable object is, and how it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WaitableKind {
    /// It is set or not.
    #[doc(alias = "CreateEvent")]
    Event {
        /// A wait leaves it set. Otherwise each time that it is set ends one wait.
        manual_reset: bool,
        /// It starts as set.
        set: bool,
    },
    /// One thread owns it, any number of times.
    #[doc(alias = "CreateMutex")]
    Mutex {
        /// The creating thread starts as its owner.
        owned: bool,
    },
    /// Each wait takes one from its count.
    #[doc(alias = "CreateSemaphore")]
    Semaphore {
        /// The count that it starts with.
        count: u32,
        /// The most that the count may be: at least 1.
        maximum: u32,
    },
}

/// How a wait has ended, if not by its timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Woken {
    /// The object that was taken. In a wait for all, it is 0, or the first abandoned mutex.
    pub index: usize,
    /// That is a mutex whose owner ended without releasing it. This thread owns it now.
    pub abandoned: bool,
}
