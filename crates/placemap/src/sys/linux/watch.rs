//! Write watch.
//!
//! A watched, committed page is clean only while it is armed. With `userfaultfd` (Linux 6.7) the
//! kernel disarms a page as it is written, and `PAGEMAP_SCAN` reports and rearms in one atomic
//! step. Otherwise an armed page is read-only, and the fault handler disarms it. Whatever goes
//! wrong leaves pages unarmed, so a write is never missed.

use super::book::{Allocation, Ledger, Marks, Pages, Run, Traits};
use super::engine::{self, Engine, page_number};
use super::kernel::{self, Contents, abi, os_error};
use super::proc::{Pagemap, Select};
use super::{fault, machine::page_size, pages};
use crate::model::{Error, ErrorKind, Result, Span};
use linux_raw_sys::ioctl::{UFFDIO_API, UFFDIO_REGISTER, UFFDIO_WRITEPROTECT};
use rustix::fd::{AsFd, OwnedFd};
use rustix::{io::Errno, mm::UserfaultfdFlags, process::Pid};

/// The two descriptors of the kernel-assisted path.
pub(super) struct Assist {
    userfaultfd: OwnedFd,
    pagemap: Pagemap,
}

impl Assist {
    /// Gives `None` if the kernel lacks the feature or a sandbox forbids it.
    pub fn open() -> Result<Option<Self>> {
        let flags = UserfaultfdFlags::CLOEXEC
            | UserfaultfdFlags::from_bits_retain(abi::UFFD_USER_MODE_ONLY);
        // SAFETY: the descriptor is used for asynchronous write tracking only, which never
        // supplies or withholds a page.
        let userfaultfd = match unsafe { rustix::mm::userfaultfd(flags) } {
            Err(errno @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => {
                return Err(os_error(errno));
            }
            Err(_) => return Ok(None),
            Ok(fd) => fd,
        };
        let features = abi::UFFD_FEATURE_WP_ASYNC | abi::UFFD_FEATURE_WP_UNPOPULATED;
        let mut api =
            abi::uffdio_api { api: abi::UFFD_API.into(), features: features.into(), ioctls: 0 };
        // SAFETY: the request takes this structure.
        if unsafe { kernel::ioctl(userfaultfd.as_fd(), UFFDIO_API, &mut api) }.is_err() {
            return Ok(None);
        }
        match Pagemap::open() {
            Err(error)
                if matches!(error.kind(), ErrorKind::AccessDenied | ErrorKind::Unsupported) =>
            {
                Ok(None)
            }
            pagemap => Ok(Some(Self { userfaultfd, pagemap: pagemap? })),
        }
    }

    fn arm(&self, span: Span) -> Result<(), Errno> {
        const WRITE_PROTECT: u64 = 1;
        let range = abi::uffdio_range { start: span.start as u64, len: span.len() as u64 };
        let mut register =
            abi::uffdio_register { range, mode: abi::UFFDIO_REGISTER_MODE_WP.into(), ioctls: 0 };
        let mut protect = abi::uffdio_writeprotect { range, mode: WRITE_PROTECT };
        // SAFETY: each request takes its structure, and neither changes what the range allows.
        unsafe {
            kernel::ioctl(self.userfaultfd.as_fd(), UFFDIO_REGISTER, &mut register)?;
            kernel::ioctl(self.userfaultfd.as_fd(), UFFDIO_WRITEPROTECT, &mut protect).map(drop)
        }
    }
}

pub(super) struct Watcher {
    assist: Option<Assist>,
    /// The process that the descriptors describe.
    owner: Option<Pid>,
}

impl Watcher {
    pub const fn new() -> Self {
        Self { assist: None, owner: None }
    }

    /// A child can have the process id of a dead ancestor, so the id alone is not proof.
    pub fn note_fork(&mut self) {
        self.owner = None;
    }
}

/// Opens the descriptors if this process has none. A forked child inherits neither them nor the
/// kernel's marks, so there every page that the kernel watched counts as written.
fn assist(engine: &mut Engine) -> Result<Option<&Assist>> {
    let pid = Some(rustix::process::getpid());
    if engine.watcher.owner != pid {
        if engine.watcher.assist.take().is_some() {
            let by_kernel = |run: &Run| run.allocation.traits.contains(Traits::WATCHED_BY_KERNEL);
            engine.ledger.unmark_all(Marks::ARMED, by_kernel);
        }
        engine.watcher = Watcher { assist: Assist::open()?, owner: pid };
    }
    Ok(engine.watcher.assist.as_ref())
}

/// The way in which a new allocation is watched.
pub(super) fn choose(engine: &mut Engine) -> Result<Traits> {
    if assist(engine)?.is_some() {
        return Ok(Traits::WATCHED_BY_KERNEL);
    }
    fault::install().map(|()| Traits::WATCHED_BY_FAULTS)
}

/// Does the kernel's part of arming `span`. The caller marks the pages.
pub(super) fn arm(engine: &mut Engine, allocation: &Allocation, span: Span) -> Result<()> {
    if !allocation.traits.contains(Traits::WATCHED_BY_KERNEL) {
        return Ok(());
    }
    let why = "userfaultfd has become unavailable since the memory was allocated";
    let assist = assist(engine)?.ok_or(Error::new(ErrorKind::Unsupported, why))?;
    assist.arm(span).map_err(|errno| Contents::private(kernel::READ_WRITE).error(errno, 0))
}

/// Marks `span`, a part of `run`, as written. At the mapping limit it marks all of the run
/// instead, which needs no new mapping.
pub(super) fn disarm(ledger: &mut Ledger, run: &Run, span: Span) -> Result<()> {
    let next = |run: &Run| Pages { marks: run.pages.marks - Marks::ARMED, ..run.pages };
    // SAFETY: both spans lie in one run, and they only gain access.
    unsafe {
        pages::transition(ledger, span, next).or_else(|_| pages::transition(ledger, run.span, next))
    }
}

/// Marks the watched pages of `span` as written, before the library itself changes them.
pub(super) fn mark_written(ledger: &mut Ledger, mut rest: Span) -> Result<()> {
    while let Some(part) = ledger.take_run(&mut rest) {
        if part.has(Marks::ARMED) {
            disarm(ledger, &ledger.get(part.span.start).unwrap_or(part), part.span)?;
        }
    }
    Ok(())
}

fn rearm(engine: &mut Engine, run: &Run, span: Span) -> Result<()> {
    let mut pages = run.pages;
    pages.marks -= Marks::STAYS_WRITTEN;
    if run.is_committed() {
        engine.ledger.prepare()?;
        arm(engine, &run.allocation, span)?;
        pages.marks |= Marks::ARMED;
    }
    // SAFETY: the span lies in one run, and the fault handler lets a write to an armed page go on.
    unsafe { pages::transition(&mut engine.ledger, span, |_| pages) }
}

/// Fills `found` with written pages from `rest`, and moves `rest` and `budget` past them.
fn collect(
    engine: &mut Engine,
    rest: &mut Span,
    reset: bool,
    budget: &mut usize,
    found: &mut [abi::page_region],
) -> usize {
    let mut count = 0;
    while count < found.len()
        && *budget > 0
        && let Some(run) = engine.ledger.take_run(rest)
    {
        let clean =
            !run.has(Marks::STAYS_WRITTEN) && (run.has(Marks::ARMED) || !run.is_committed());
        let by_kernel = run.allocation.traits.contains(Traits::WATCHED_BY_KERNEL);
        if clean && !(by_kernel && run.is_committed()) {
            continue;
        }
        let most = page_number(run.span.len()).min(*budget);
        let scanned = engine.watcher.assist.as_ref().filter(|_| clean).and_then(|assist| {
            assist.pagemap.scan(run.span, Select::Written(reset), most, &mut found[count..]).ok()
        });
        let new = scanned.unwrap_or_else(|| {
            let span = Span::at(run.span.start, most * page_size());
            found[count] =
                abi::page_region { start: span.start as u64, end: span.end as u64, categories: 0 };
            if reset {
                _ = rearm(engine, &run, span);
            }
            1
        });
        let bytes: u64 =
            found[count..count + new].iter().map(|region| region.end - region.start).sum();
        *budget -= page_number(bytes as usize);
        count += new;
        if count == found.len() {
            rest.start = found[count - 1].end as usize;
        }
    }
    count
}

pub(crate) fn written(
    mut rest: Span,
    reset: bool,
    mut budget: usize,
    receive: &mut dyn FnMut(Span),
) -> Result<()> {
    let mut found = [Pagemap::NO_REGION; 256];
    while rest.len() > 0 && budget > 0 {
        let mut engine = engine::write();
        let allocation = engine.ledger.allocation(rest).ok();
        let traits = allocation.map_or(Traits::empty(), |allocation| allocation.traits);
        if !traits.intersects(Traits::WATCHED) {
            let why = "the range is not inside one watched allocation";
            return Err(Error::invalid(why).with_value(rest.start));
        }
        if traits.contains(Traits::WATCHED_BY_KERNEL) {
            assist(&mut engine)?;
        }
        let count = collect(&mut engine, &mut rest, reset, &mut budget, &mut found);
        drop(engine);
        for region in &found[..count] {
            receive(Span::new(region.start as usize, region.end as usize));
        }
    }
    Ok(())
}

/// Pins the marks of pages that are written and have just been protected.
#[cold]
pub(super) fn after_protect(engine: &mut Engine, mut rest: Span) {
    let (mut found, mut budget) = ([Pagemap::NO_REGION; 16], usize::MAX);
    if engine.watcher.assist.is_some() && assist(engine).is_err() {
        return;
    }
    while rest.len() > 0 {
        let count = collect(engine, &mut rest, false, &mut budget, &mut found);
        for region in &found[..count] {
            if engine.ledger.prepare().is_ok() {
                let span = Span::new(region.start as usize, region.end as usize);
                engine.ledger.update(span, |run| run.pages.marks |= Marks::STAYS_WRITTEN);
            }
        }
    }
}
