//! Making and opening sections.

use crate::raw::{self, Name, SectionRequest};
use crate::{Access, Error, ErrorKind, Protection, Result, Section, SectionKind};
use std::fs::File;

impl Section {
    /// A read-write section of `len` zeros, rounded up to whole pages, with no file and no name.
    #[doc(alias = "CreateFileMappingFromApp", alias = "INVALID_HANDLE_VALUE")]
    pub fn new(len: u64) -> Result<Self> {
        Self::options().create(len)
    }

    /// A section over all of `file`, which is not empty.
    ///
    /// On Linux it holds a duplicate of the descriptor until its last view is gone, and closing
    /// that releases the process's `fcntl` locks on the file. [`View::from_file`] holds none.
    ///
    /// [`View::from_file`]: crate::View::from_file
    #[doc(alias = "CreateFileMappingW")]
    pub fn from_file(file: &File, protection: Protection) -> Result<Self> {
        Self::options().file(file).protection(protection).create(0)
    }

    /// Opens the section called `name`. See [`Name`] for the rules.
    #[doc(alias = "OpenFileMapping")]
    pub fn open(name: &str, access: Access) -> Result<Self> {
        raw::open_section(&Name::new(name)?, access)
    }

    /// Starts a section with a name, a file, a node, or another kind or protection.
    #[doc(alias = "CreateFileMapping2")]
    pub fn options<'a>() -> SectionOptions<'a> {
        SectionOptions {
            request: SectionRequest::new(0, Protection::ReadWrite),
            file: None,
            name: None,
            is_for_all_users: false,
        }
    }
}

/// How a new [`Section`] is made.
///
/// ```
/// use placemap::{Access, Section};
///
/// let name = format!("scores/{}", std::process::id());
/// let section = Section::options().name(&name).create(1 << 16)?;
/// assert_eq!(Section::open(&name, Access::READ)?.len(), 1 << 16);
/// drop(section);
/// assert!(Section::open(&name, Access::READ).is_err());
/// # Ok::<(), placemap::Error>(())
/// ```
#[doc(alias = "CreateFileMapping2")]
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct SectionOptions<'a> {
    request: SectionRequest,
    file: Option<&'a File>,
    name: Option<&'a str>,
    is_for_all_users: bool,
}

impl<'a> SectionOptions<'a> {
    /// The most that views may do. The default is read-write.
    #[doc(alias = "flProtect")]
    pub fn protection(mut self, protection: Protection) -> Self {
        self.request.protection = protection;
        self
    }

    /// What the section holds.
    #[doc(alias = "AllocationAttributes")]
    pub fn kind(mut self, kind: SectionKind) -> Self {
        self.request.kind = kind;
        self
    }

    /// Backs the section by `file`.
    #[doc(alias = "hFile")]
    pub fn file(mut self, file: &'a File) -> Self {
        self.file = Some(file);
        self
    }

    /// Lets other processes of this user [open](Section::open) it. See [`Name`] for the rules.
    #[doc(alias = "lpName")]
    pub fn name(mut self, name: &'a str) -> Self {
        self.name = Some(name);
        self
    }

    /// Lets **every user of the machine** open it by its name, which must begin with `Global\`.
    /// [`Name::for_all_users`] says what they can do.
    pub fn for_all_users(mut self) -> Self {
        self.is_for_all_users = true;
        self
    }

    /// Takes pages from this NUMA node while it has room.
    #[doc(alias = "CreateFileMappingNuma")]
    pub fn node(mut self, node: u32) -> Self {
        self.request.node = Some(node);
        self
    }

    /// Makes a section of `len` bytes, and fails if its name is taken. Over a file, 0 means the
    /// file's length, and a greater length grows the file.
    #[doc(alias = "CreateFileMapping")]
    pub fn create(self, len: u64) -> Result<Section> {
        match self.open_or_create(len)? {
            (section, false) => Ok(section),
            (_, true) => Err(ErrorKind::AlreadyExists.into()),
        }
    }

    /// Like [`create`](Self::create), but if the name is taken, opens that section whatever its
    /// length. Also tells whether it existed.
    #[doc(alias = "ERROR_ALREADY_EXISTS")]
    pub fn open_or_create(mut self, len: u64) -> Result<(Section, bool)> {
        raw::check_code_generation(self.request.protection)?;
        self.request.len = len;
        let mut name = self.name.map(Name::new).transpose()?;
        if self.is_for_all_users {
            name = Some(
                name.ok_or(Error::invalid("a section for all users needs a name"))?
                    .for_all_users()?,
            );
        }
        raw::create_section(self.file, &self.request, name.as_ref())
    }
}
