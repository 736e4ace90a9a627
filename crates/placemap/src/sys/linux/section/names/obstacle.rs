//! Why a name that is held cannot be opened, and for how long that is tried again.

use crate::model::{Error, ErrorKind};
use crate::sys::linux::kernel::machine::uptime;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

#[derive(Clone, Copy)]
pub enum Obstacle {
    /// It will not pass.
    Lasting(Error),
    /// A holder looks like this for a moment while it starts another program.
    Forbidden,
    /// The holder may also be forking.
    Unseen,
    /// Holders look like this while they come and go.
    EmptyHanded,
    Silent,
    /// Another process of this user has just made the record, so the next attempt finds that.
    Race,
}

const LONG: Duration = Duration::from_secs(2);

impl Obstacle {
    /// How long it may take to pass by itself.
    pub fn patience(self) -> Duration {
        match self {
            Self::Lasting(_) => Duration::ZERO,
            Self::Forbidden => Duration::from_millis(30),
            Self::Unseen => Duration::from_millis(100),
            Self::EmptyHanded | Self::Silent | Self::Race => LONG,
        }
    }

    pub fn error(self) -> Error {
        let why = match self {
            Self::Lasting(error) => return error,
            Self::Silent => {
                let why = "no holder of the name has answered in 2 seconds; it may be stopped";
                return Error::new(ErrorKind::TimedOut, why);
            }
            Self::Forbidden => {
                "the kernel forbids reaching the holder of the name: it has another group id, or is not dumpable"
            }
            Self::Unseen => {
                "the holder of the name is in another PID namespace and does not hand it out, or has closed its descriptor; start it on this release with PLACEMAP_NAMES_THREAD=1"
            }
            Self::EmptyHanded | Self::Race => {
                "a process claims the name, but does not hand out its object"
            }
        };
        Error::new(ErrorKind::AccessDenied, why)
    }

    /// The one that leaves more hope.
    pub fn or(self, other: Option<Self>) -> Self {
        let rank = |it: Self| (it.patience(), matches!(it, Self::Silent));
        other.filter(|&other| rank(other) >= rank(self)).unwrap_or(self)
    }
}

impl From<Error> for Obstacle {
    fn from(error: Error) -> Self {
        Self::Lasting(error)
    }
}

pub fn random() -> u64 {
    // A forked child has its parent's keys.
    RandomState::new().hash_one((std::process::id(), uptime()))
}

/// The failed attempts of one call.
#[derive(Default)]
pub struct Attempts {
    count: u32,
    first: Duration,
    /// The patience of the latest ones, their number, and when they began.
    streak: (Duration, u32, Duration),
}

impl Attempts {
    /// Rests, unless the obstacle has lasted too long. Rivals rest for different times.
    pub fn outwait(&mut self, obstacle: Obstacle) -> bool {
        /// Fewer may all have met a race, however long this thread was kept from running.
        const TELLING: u32 = 6;
        let now = uptime();
        if self.count == 0 {
            self.first = now;
        }
        if self.count == 0 || self.streak.0 != obstacle.patience() {
            self.streak = (obstacle.patience(), 0, now);
        }
        let (patience, count, since) = self.streak;
        let has_lasted =
            now - since >= patience && (count >= TELLING || matches!(obstacle, Obstacle::Silent));
        if patience.is_zero() || has_lasted || now - self.first >= 2 * LONG {
            return false;
        }
        (self.count, self.streak.1) = (self.count + 1, count + 1);
        std::thread::sleep(Duration::from_micros(random() % (200 << self.count.min(6))));
        true
    }
}
