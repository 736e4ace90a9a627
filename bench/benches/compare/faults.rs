//! A guard page, as a collector uses it: the fault, a handler, and arming it again.

use crate::plain::{self, Mapping, PAGE, touch};
use crate::race::{race, report, seconds};
use placemap::raw::{self, FaultHandler, HandlerOrder, PageProtection};
use placemap::{Protection::ReadWrite, Region};

extern "C" fn open_page(_: i32, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    // SAFETY: the kernel gives the details, and the page is the benchmark's own.
    unsafe { libc::mprotect((*info).si_addr(), PAGE, plain::READ_WRITE) };
}

fn exchange_action(action: &libc::sigaction) -> libc::sigaction {
    // SAFETY: the action is ours or the library's, and zeros are valid for the result.
    unsafe {
        let mut before = std::mem::zeroed();
        assert_eq!(libc::sigaction(libc::SIGSEGV, action, &mut before), 0);
        before
    }
}

pub fn guard_page() {
    let (region, guarded) =
        (Region::new(3 * PAGE).unwrap(), PageProtection::from(ReadWrite).guarded().unwrap());
    let mapping = Region::new(3 * PAGE).unwrap();
    let [ours, theirs] = [&region, &mapping].map(|it| it.as_ptr().wrapping_add(PAGE));
    // SAFETY: the handler does nothing, and zeros are a valid action.
    let (_handler, mut action) = unsafe {
        (
            FaultHandler::add(HandlerOrder::First, |_, _| true, 0).unwrap(),
            std::mem::zeroed::<libc::sigaction>(),
        )
    };
    (action.sa_sigaction, action.sa_flags) = (open_page as *const () as usize, libc::SA_SIGINFO);
    let trip_ours = |_| {
        // SAFETY: nothing borrows the page.
        unsafe { raw::protect(ours.addr(), PAGE, guarded) }.unwrap();
        touch(ours);
    };
    let trip_theirs = |_| {
        Mapping::borrow(theirs, PAGE).protect(PAGE, libc::PROT_NONE);
        touch(theirs);
    };
    let [ours, theirs] = race(
        101,
        300,
        [
            Box::new(|count| seconds(|| (0..count).for_each(trip_ours))),
            Box::new(|count| {
                let library = exchange_action(&action);
                let time = seconds(|| (0..count).for_each(trip_theirs));
                exchange_action(&library);
                time
            }),
        ],
    );
    report("Arm and trip a guard page", ours, "a plain handler", theirs, 1.0 / 1.2);
}
