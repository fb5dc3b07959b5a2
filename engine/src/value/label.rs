//! What memcached's clients keep with a string.

/// Most strings have [`Label::NONE`], which takes no room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Label {
    pub flags: u32,
    /// Names this version of the value, unless it is 0.
    pub token: u64,
}

impl Label {
    pub const NONE: Self = Self { flags: 0, token: 0 };
    /// The size of any other, in RAM and on the SSD.
    pub const LEN: usize = 12;
    /// What items and records have for the kind of a string with a label in front.
    pub(crate) const KIND_BITS: u8 = 6;

    /// What is left of it when the value is changed.
    #[inline]
    pub fn without_token(self) -> Self {
        Self { token: 0, ..self }
    }

    #[inline]
    pub(crate) fn is_some(self) -> bool {
        u64::from(self.flags) | self.token != 0
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        if self.is_some() { Self::LEN } else { 0 }
    }

    #[inline]
    pub(crate) fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..4].copy_from_slice(&self.flags.to_le_bytes());
        bytes[4..].copy_from_slice(&self.token.to_le_bytes());
        bytes
    }

    #[inline]
    pub(crate) fn from_bytes([a, b, c, d, token @ ..]: [u8; Self::LEN]) -> Self {
        Self { flags: u32::from_le_bytes([a, b, c, d]), token: u64::from_le_bytes(token) }
    }
}
