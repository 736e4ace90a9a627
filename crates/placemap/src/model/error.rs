//! The one error type, and the wrapper that hands an owner back.

use std::{fmt, io};

/// The result of a placemap call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! error_kinds {
    ($($name:ident = $code:literal, $io:ident, $text:literal;)*) => {
        /// The cause of an [`Error`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorKind {
            $(#[doc = concat!("Win32 code ", $code, ": ", $text, ".")] $name,)*
        }

        impl ErrorKind {
            /// Where two kinds share a code, the first is the one that the code alone stands for.
            pub(crate) const ALL: &[Self] = &[$(Self::$name),*];

            #[inline(always)]
            const fn facts(self) -> (u32, io::ErrorKind, &'static str) {
                match self {
                    $(Self::$name => ($code, io::ErrorKind::$io, $text),)*
                }
            }
        }
    };
}

error_kinds! {
    NotFound = 2, NotFound, "nothing has that name";
    InvalidName = 3, InvalidInput, "the name has a backslash outside its prefix";
    DescriptorLimit = 4, Other, "no file descriptor is free; close some or raise RLIMIT_NOFILE";
    AccessDenied = 5, PermissionDenied, "the access is not permitted";
    InvalidHandle = 6, InvalidInput, "the handle is closed or of another kind";
    OutOfAddressSpace = 8, OutOfMemory, "no free address range fits; release memory or widen the bounds";
    MappingLimit = 8, OutOfMemory, "the process has vm.max_map_count mappings; release memory or raise that sysctl";
    FileTooShort = 8, InvalidInput, "a read-only section cannot be longer than its file";
    Corrupt = 13, InvalidData, "shared data is damaged";
    Other = 31, Other, "the system refused the call";
    Unsupported = 50, Unsupported, "this machine cannot do that";
    InvalidParameter = 87, InvalidInput, "an argument is invalid";
    Closed = 109, BrokenPipe, "the other side has closed";
    DiskFull = 112, StorageFull, "the file cannot grow; free disk space or raise RLIMIT_FSIZE";
    NotLocked = 158, InvalidInput, "a page in the range is not locked";
    Busy = 170, ResourceBusy, "it is in use already";
    AlreadyExists = 183, AlreadyExists, "the name is taken; open it, or choose another";
    BadImage = 193, InvalidData, "the file is not a valid PE image";
    NameTooLong = 206, InvalidInput, "a name may have at most 1,024 UTF-16 code units";
    WouldBlock = 232, WouldBlock, "the call would have to wait";
    InvalidAddress = 487, InvalidInput, "the pages at that address are not in the state that the call needs";
    NoAccess = 998, PermissionDenied, "the page is not committed, or its protection forbids the access";
    InPage = 999, Other, "the page could not be brought in: the file has shrunk, the disk is full, or a read failed";
    InvalidFile = 1006, InvalidInput, "a section needs an ordinary file, and a length if the file is empty";
    PeerDied = 1067, ConnectionAborted, "the other process has ended";
    Misaligned = 1132, InvalidInput, "the address or offset is not aligned as the view needs";
    MappedFile = 1224, InvalidInput, "the pages belong to a file";
    UnknownVersion = 1306, InvalidData, "shared data has a format that this placemap does not know; upgrade it";
    NoPrivilege = 1314, PermissionDenied, "the account needs the right to lock pages in memory";
    NoLargePages = 1450, OutOfMemory, "large pages are not available; raise vm.nr_hugepages, enable transparent huge pages, or use small pages";
    LockLimit = 1453, OutOfMemory, "the lock quota is used up; raise RLIMIT_MEMLOCK or the minimum working set";
    CommitLimit = 1455, OutOfMemory, "RAM and swap cannot back that much; commit less or add swap";
    TimedOut = 1460, TimedOut, "the time allowed has passed";
    GuardPage = 0x80000001, Other, "a guard page was touched, and is now an ordinary page";
    NotOwner = 288, PermissionDenied, "this thread does not own the mutex";
    TooManyPosts = 298, InvalidInput, "the semaphore's count would pass its maximum";
}

/// Why a call failed. It never allocates, and converts to [`io::Error`].
///
/// ```
/// use placemap::{ErrorKind, Region};
///
/// let error = Region::reserve(0).unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::InvalidParameter);
/// assert_eq!(error.win32_code(), 87);
/// ```
#[derive(Clone, Copy, Debug, Eq)]
pub struct Error {
    kind: ErrorKind,
    /// The system's own code, or 0. It is 16 bits wide in both systems.
    os: u16,
    code: u32,
    why: &'static str,
    number: Number,
}

/// The system's own code only adds detail.
impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        (self.kind, self.code, self.why, self.number)
            == (other.kind, other.code, other.why, other.number)
    }
}

/// The offending number, if there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Number {
    None,
    Offset(u64),
    Value(u64),
    /// An address, or a word of flags.
    Address(u64),
    /// A value, and the most that it may be.
    Beyond(u64, u64),
}

impl Error {
    #[inline(always)]
    pub(crate) const fn new(kind: ErrorKind, why: &'static str) -> Self {
        Self { kind, os: 0, code: kind.facts().0, why, number: Number::None }
    }

    pub(crate) const fn invalid(why: &'static str) -> Self {
        Self::new(ErrorKind::InvalidParameter, why)
    }

    pub(crate) const fn with_offset(self, offset: u64) -> Self {
        Self { number: Number::Offset(offset), ..self }
    }

    pub(crate) const fn with_value(self, value: usize) -> Self {
        Self { number: Number::Value(value as u64), ..self }
    }

    pub(crate) const fn with_address(self, address: usize) -> Self {
        Self { number: Number::Address(address as u64), ..self }
    }

    pub(crate) const fn beyond(self, value: u64, limit: u64) -> Self {
        Self { number: Number::Beyond(value, limit), ..self }
    }

    pub(crate) const fn with_os_error(self, code: i32) -> Self {
        Self { os: code as u16, ..self }
    }

    /// The system's own code, if a call of the system's failed: an `errno` on Linux, and a Win32 code
    /// on Windows.
    pub const fn raw_os_error(&self) -> Option<i32> {
        if self.os == 0 { None } else { Some(self.os as i32) }
    }

    /// The error that a Win32 code stands for.
    pub fn from_win32_code(code: u32) -> Self {
        let known = ErrorKind::ALL.iter().find(|kind| kind.facts().0 == code);
        Self { code, ..known.copied().unwrap_or(ErrorKind::Other).into() }
    }

    /// The cause.
    pub const fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The code that Windows gives for this failure.
    #[doc(alias = "GetLastError")]
    pub const fn win32_code(&self) -> u32 {
        self.code
    }

    /// For a failed read, write or borrow, the offset of the first byte that could not be reached.
    pub const fn offset(&self) -> Option<u64> {
        match self.number {
            Number::Offset(offset) => Some(offset),
            _ => None,
        }
    }
}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        Self::new(kind, kind.facts().2)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (", self.why)?;
        match self.number {
            Number::None => {}
            Number::Offset(offset) => write!(f, "at offset {offset}; ")?,
            Number::Value(value) => write!(f, "got {value}; ")?,
            Number::Address(address) => write!(f, "got {address:#x}; ")?,
            Number::Beyond(value, limit) => write!(f, "got {value}, and the limit is {limit}; ")?,
        }
        if let Some(code) = self.raw_os_error().filter(|&code| code as u32 != self.code) {
            write!(f, "{}; ", io::Error::from_raw_os_error(code))?;
        }
        write!(f, "Win32 error {})", self.code)
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        // Windows calls a range beyond the end a denied access.
        let is_range =
            error.kind == ErrorKind::AccessDenied && matches!(error.number, Number::Beyond(..));
        Self::new(if is_range { io::ErrorKind::InvalidInput } else { error.kind.facts().1 }, error)
    }
}

/// The failure of a call that consumes an owner. The owner comes back unchanged.
///
/// ```
/// use placemap::Placeholder;
///
/// let rejected = Placeholder::reserve(1 << 16)?.split_at(1).unwrap_err();
/// let whole = rejected.into_inner();
/// assert_eq!(whole.len(), 1 << 16);
/// # Ok::<(), placemap::Error>(())
/// ```
pub struct Rejected<T> {
    error: Error,
    owner: T,
}

impl<T> Rejected<T> {
    pub(crate) fn new(error: Error, owner: T) -> Self {
        Self { error, owner }
    }

    /// Why the call failed.
    pub fn error(&self) -> Error {
        self.error
    }

    /// The owner that the call was given.
    pub fn into_inner(self) -> T {
        self.owner
    }
}

impl<T> fmt::Debug for Rejected<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rejected").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<T> fmt::Display for Rejected<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T> std::error::Error for Rejected<T> {}

impl<T> From<Rejected<T>> for Error {
    fn from(rejected: Rejected<T>) -> Self {
        rejected.error
    }
}

impl<T> From<Rejected<T>> for io::Error {
    fn from(rejected: Rejected<T>) -> Self {
        rejected.error.into()
    }
}
