//! Redis's serialised form of a value, as in DUMP's payloads and in dump.rdb.
//!
//! | File | Job |
//! | --- | --- |
//! | `reader`, `writer` | lengths and strings |
//! | `payload` | the version and checksum that end a payload |
//! | `load`, `save` | one value, with no framing |
//! | `listpack`, `ziplist`, `compact`, `lzf` | formats that are nested in a string |
//!
//! Nothing that is read is trusted, and no stated length is allocated before it has been checked.

mod lzf;
pub mod payload;
mod reader;
mod writer;

pub use reader::Reader;
pub use writer::Writer;

/// Why something could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Damaged,
    /// It would take more memory than the reader is allowed.
    TooLarge,
}

pub type Result<T = ()> = std::result::Result<T, Error>;

fn ensure(is_sound: bool) -> Result {
    if is_sound { Ok(()) } else { Err(Error::Damaged) }
}
