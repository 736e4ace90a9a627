//! Names of sections.

use super::{Error, ErrorKind, Result};
use std::fmt;

/// The longest name, in UTF-16 code units, without its prefix.
const MAX_LEN: usize = 1024;

/// The checked name of a section.
///
/// A name is text, never a path, and case matters. It may begin with `Local\`, which changes
/// nothing, or with `Global\`, which selects a second namespace. It holds no other backslash and
/// no NUL, and has 1 to 1,024 UTF-16 code units after its prefix. Other users cannot open it, unless
/// it is [for all users](Self::for_all_users).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    units: Vec<u16>,
    is_for_all_users: bool,
}

impl Name {
    /// Checks `text`.
    pub fn new(text: &str) -> Result<Self> {
        Self::from_utf16(&text.encode_utf16().collect::<Vec<_>>())
    }

    /// Checks a name that need not be valid Unicode, as Windows allows.
    pub fn from_utf16(units: &[u16]) -> Result<Self> {
        let after = |prefix: &str| {
            let (head, rest) = units.split_at_checked(prefix.len())?;
            head.iter().copied().eq(prefix.encode_utf16()).then_some(rest)
        };
        let whole = after("Local\\").unwrap_or(units);
        let stem = after("Global\\").unwrap_or(whole);
        if stem.len() > MAX_LEN {
            return Err(Error::from(ErrorKind::NameTooLong).with_value(stem.len()));
        }
        if stem.is_empty() || stem.contains(&0) {
            return Err(Error::invalid("a name is not empty and holds no NUL"));
        }
        if stem.contains(&u16::from(b'\\')) {
            return Err(ErrorKind::InvalidName.into());
        }
        Ok(Self { units: whole.to_vec(), is_for_all_users: false })
    }

    /// Whether it begins with `Global\`.
    pub(crate) fn is_global(&self) -> bool {
        self.units.contains(&u16::from(b'\\'))
    }

    /// Lets **every user of the machine** open the object that is made with this name, as a null DACL
    /// does. Any of them can then read it, change it as far as its protection allows, and take the
    /// name first. It fails unless the name begins with `Global\`.
    #[doc(alias = "SetSecurityDescriptorDacl")]
    pub fn for_all_users(self) -> Result<Self> {
        if !self.is_global() {
            return Err(Error::invalid(
                "only a name that begins with Global\\ can be for all users",
            ));
        }
        Ok(Self { is_for_all_users: true, ..self })
    }

    pub(crate) fn is_for_all_users(&self) -> bool {
        self.is_for_all_users
    }

    /// The one spelling of this name: with `Global\`, without `Local\`.
    pub(crate) fn units(&self) -> &[u16] {
        &self.units
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from_utf16_lossy(&self.units))
    }
}
