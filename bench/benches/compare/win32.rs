//! The C functions, called in the shared library as a C program calls them.

use std::ffi::CString;
use std::os::unix::ffi::OsStringExt;

pub const COMMIT: u32 = 0x1000;
pub const RESERVE: u32 = 0x2000;
pub const DECOMMIT: u32 = 0x4000;
pub const RELEASE: u32 = 0x8000;
pub const PLACEHOLDER: u32 = 0x4_0000;
pub const REPLACE: u32 = 0x4000;
pub const PRESERVE: u32 = 2;
pub const NO_ACCESS: u32 = 1;
pub const READ_ONLY: u32 = 2;
pub const READ_WRITE: u32 = 4;

type LockCall = extern "C" fn(&mut [usize; 5]);

/// Loads the functions. Each method asserts success, so that a failure is never timed.
macro_rules! functions {
    ($($method:ident = $symbol:literal($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        pub struct Win32 {
                        $($method: extern "C" fn($($type),*) -> $result,)*
            pub initialise: LockCall,
            pub enter: LockCall,
            pub leave: LockCall,
            pub acquire: LockCall,
            pub release: LockCall,
        }

        impl Win32 {
            pub fn load() -> Self {
                let path = std::env::current_exe().unwrap().with_file_name("libplacemap_win32.so");
                let path = CString::new(path.into_os_string().into_vec()).unwrap();
                // SAFETY: each signature is that of the header, and the library is never closed.
                unsafe {
                    let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
                    assert!(!library.is_null(), "{path:?} is missing");
                    let lock = |name: &std::ffi::CStr| std::mem::transmute::<*mut libc::c_void, Option<LockCall>>(libc::dlsym(library, name.as_ptr())).unwrap();
                    Self {
                                                initialise: lock(c"placemap_InitializeCriticalSection"),
                        enter: lock(c"placemap_EnterCriticalSection"),
                        leave: lock(c"placemap_LeaveCriticalSection"),
                        acquire: lock(c"placemap_AcquireSRWLockExclusive"),
                        release: lock(c"placemap_ReleaseSRWLockExclusive"),
                        $($method: std::mem::transmute::<*mut libc::c_void, Option<extern "C" fn($($type),*) -> $result>>(
                            libc::dlsym(library, $symbol.as_ptr()),
                        ).unwrap(),)*
                    }
                }
            }

            $(#[inline]
            #[allow(clippy::too_many_arguments, reason = "Windows chose them")]
            pub fn $method(&self, $($argument: $type),*) -> $result {
                let result = (self.$method)($($argument),*);
                assert_ne!(result, 0, "{:?} failed", $symbol);
                result
            })*
        }
    };
}

functions! {
    allocate = c"VirtualAlloc2FromApp"(
        process: usize, at: usize, len: usize, kind: u32, protection: u32, more: usize, count: u32
    ) -> usize;
    free = c"VirtualFree"(at: usize, len: usize, kind: u32) -> i32;
    protect = c"VirtualProtect"(at: usize, len: usize, protection: u32, old: &mut u32) -> i32;
    section = c"CreateFileMappingFromApp"(
        file: isize, security: usize, protection: u32, len: usize, name: usize
    ) -> usize;
    map = c"MapViewOfFile3FromApp"(
        section: usize, process: isize, at: usize, offset: u64, len: usize, kind: u32,
        protection: u32, more: usize, count: u32
    ) -> usize;
    unmap = c"UnmapViewOfFileEx"(at: usize, flags: u32) -> i32;
}
