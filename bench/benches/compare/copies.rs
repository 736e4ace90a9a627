//! Safe copies at their worst length and alignment, and copies between processes.

use crate::plain::beside_child;
use crate::race::{race, repeat, report};
use placemap::raw::{self, Process};
use placemap::{Region, Section};
use std::hint::black_box;
use std::io::{Read, Write};

pub fn sweep() {
    let view = Section::new(2 << 20).unwrap().view().map().unwrap();
    let own = Region::new(2 << 20).unwrap();
    for write in [false, true] {
        let mut worst = (f64::MAX, 0.0, 0.0, String::new());
        for len in [8, 15, 24, 64, 100, 200, 512, 1000, 4096, 20_000, 1 << 16, 1 << 20] {
            for (offset, skew) in
                [(0, 0), (0, 16), (16, 0), (1, 0), (0, 1), (33, 2048), (2048, 7), (0, 4080)]
            {
                let (inner, outer) =
                    (view.as_ptr().wrapping_add(offset), own.as_ptr().wrapping_add(skew));
                let (to, from) = if write { (inner, outer) } else { (outer, inner) };
                // SAFETY: both ranges are mapped and apart, and only one runner runs at a time.
                let [ours, plain] = race(15, (4 << 20) / (len + 200) + 1, unsafe {
                    [
                        repeat(|| {
                            let buffer = std::slice::from_raw_parts_mut(outer, black_box(len));
                            if write {
                                view.write_at(offset, buffer)
                            } else {
                                view.read_at(offset, buffer)
                            }
                            .unwrap();
                        }),
                        repeat(|| black_box(to).copy_from_nonoverlapping(from, black_box(len))),
                    ]
                });
                let allowed = 1.2 * plain + 4e-9;
                if allowed / ours < worst.0 {
                    worst = (
                        allowed / ours,
                        ours,
                        allowed,
                        format!("{len} bytes at {offset} and {skew}"),
                    );
                }
            }
        }
        let job =
            format!("`{}`, worst case: {}", if write { "write_at" } else { "read_at" }, worst.3);
        report(&job, worst.1, "1.2 plain copies + 4 ns", worst.2, 1.0);
    }
}

/// Makes the kernel refuse its own copies to this thread, as a container's filter does.
fn forbid_kernel_copies() {
    use libc::*;
    let step = |code: u32, jt, jf, k| sock_filter { code: code as u16, jt, jf, k };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 1, 0, SYS_process_vm_readv as u32),
        step(BPF_JMP | BPF_JEQ | BPF_K, 0, 1, SYS_process_vm_writev as u32),
        step(BPF_RET, 0, 0, SECCOMP_RET_ERRNO | EPERM as u32),
        step(BPF_RET, 0, 0, SECCOMP_RET_ALLOW),
    ];
    // SAFETY: the program outlives the call.
    assert_eq!(0, unsafe {
        prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
            | prctl(
                PR_SET_SECCOMP,
                SECCOMP_MODE_FILTER,
                &sock_fprog { len: 5, filter: steps.as_mut_ptr() },
            )
    });
}

pub fn remote() {
    const LEN: usize = 16 << 20;
    let ((mut here, mut there), mut regions) = (
        std::os::unix::net::UnixStream::pair().unwrap(),
        [(); 2].map(|()| Region::new(LEN).unwrap()),
    );
    let [far, near] = regions.each_mut().map(|region| {
        region.zero(..).unwrap();
        region.as_ptr().expose_provenance()
    });
    let child = || {
        raw::serve().unwrap();
        there
            .write_all(&std::process::id().to_le_bytes())
            .and_then(|()| there.read_exact(&mut [0]))
            .unwrap();
    };
    beside_child(child, || {
        let mut id = [0; 4];
        here.read_exact(&mut id).unwrap();
        let (id, process) =
            (i32::from_le_bytes(id), Process::open(u32::from_le_bytes(id)).unwrap());
        for (verb, write, call) in [
            ("Read", false, libc::SYS_process_vm_readv),
            ("Write", true, libc::SYS_process_vm_writev),
        ] {
            // SAFETY: nothing else uses either region.
            let ours = || unsafe {
                let buffer = std::slice::from_raw_parts_mut(near as *mut u8, LEN);
                if write {
                    process.write_memory(far, buffer)
                } else {
                    process.read_memory(far, buffer)
                }
                .unwrap();
            };
            let confined = || {
                std::thread::scope(|scope| {
                    scope.spawn(|| (forbid_kernel_copies(), ours())).join().map(drop).unwrap()
                })
            };
            let kernel = || {
                // SAFETY: the vectors are locals, and name the two regions.
                assert_eq!(LEN as i64, unsafe {
                    libc::syscall(call, id, &[near, LEN], 1_usize, &[far, LEN], 1_usize, 0_usize)
                })
            };
            let [ours, confined, kernel] =
                race(21, 4, [repeat(ours), repeat(confined), repeat(kernel)]);
            report(
                &format!("{verb} 16 MiB of another process"),
                ours,
                "`process_vm_*`",
                kernel,
                0.5,
            );
            report(
                &format!("{verb} 16 MiB, that call forbidden"),
                confined,
                "`process_vm_*`",
                kernel,
                0.5,
            );
        }
        here.write_all(&[0]).unwrap();
    });
}
