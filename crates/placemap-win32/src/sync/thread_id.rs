//! The id of the calling thread, with no system call.

use std::cell::Cell;

thread_local! {
    static ID: Cell<u32> = const { Cell::new(0) };
}

/// Where glibc keeps a thread's id, from the thread pointer on, or 0. In a shared library on x86-64, a
/// thread-local takes a call, which would be a tenth of an uncontended critical section.
#[cfg(all(target_arch = "x86_64", target_env = "gnu"))]
mod own_record {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    static OFFSET: AtomicUsize = AtomicUsize::new(0);

    /// The kernel knows the place, since it clears the id at the thread's end.
    pub fn find_id() {
        let mut address = 0_usize;
        // SAFETY: the call stores one word in the local, and `pthread_self` only reads a register.
        let record = unsafe {
            libc::prctl(libc::PR_GET_TID_ADDRESS, &raw mut address);
            libc::pthread_self() as usize
        };
        let (offset, id) =
            (address.wrapping_sub(record), rustix::thread::gettid().as_raw_pid() as u32);
        // Newer versions give the kernel a thread's state instead, which is a small number.
        let is_telling = id >= 16;
        // SAFETY: the kernel has that address as this thread's word.
        if is_telling && offset < 2048 && unsafe { read(offset) } == id {
            OFFSET.store(offset, Relaxed);
        }
    }

    /// # Safety
    /// The offset lies within a thread's record.
    #[inline]
    unsafe fn read(offset: usize) -> u32 {
        let id;
        // SAFETY: the segment starts at this thread's record.
        unsafe {
            std::arch::asm!("mov {:e}, fs:[{}]", lateout(reg) id, in(reg) offset, options(nostack, readonly, preserves_flags))
        };
        id
    }

    #[inline]
    pub fn id() -> Option<u32> {
        let offset = OFFSET.load(Relaxed);
        // SAFETY: every thread's record has the layout of the one that `find_id` has looked at.
        (offset != 0).then(|| unsafe { read(offset) })
    }
}

#[cfg(not(all(target_arch = "x86_64", target_env = "gnu")))]
mod own_record {
    pub fn find_id() {}

    pub fn id() -> Option<u32> {
        None
    }
}

pub use own_record::id as id_without_a_call;

#[inline]
pub fn thread_id() -> u32 {
    own_record::id().unwrap_or_else(remembered_id)
}

#[inline(never)]
fn remembered_id() -> u32 {
    #[cold]
    fn ask() -> u32 {
        ID.set(rustix::thread::gettid().as_raw_nonzero().get() as u32);
        ID.get()
    }
    match ID.get() {
        0 => ask(),
        id => id,
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static FORGET_ID_IN_CHILD: extern "C" fn() = {
    extern "C" fn forget() {
        ID.set(0);
    }
    extern "C" fn register() {
        own_record::find_id();
        // SAFETY: the handler is a function of this library, and goes if that is unloaded.
        unsafe { libc::pthread_atfork(None, None, Some(forget)) };
    }
    register
};
