//! Redis's serialised form of a value, as in DUMP's payloads and in dump.rdb.
//!
//! | File | Job |
//! | --- | --- |
//! | `reader`, `writer` | lengths and strings |
//! | `payload` | the version and checksum that end a payload |
//! | `dump_file`, `opcode` | the keys of a dump.rdb, one after another |
//! | `load`, `save`, `stream` | one value after its `tag`, with no framing |
//! | `listpack`, `ziplist`, `compact`, `lzf` | formats that are nested in a string |
//!
//! Nothing that is read is trusted, and no stated length is allocated before it has been checked.

mod compact;
mod dump_file;
mod listpack;
mod load;
mod lzf;
pub mod opcode;
pub mod payload;
mod reader;
mod save;
mod stream;
mod tag;
mod writer;
mod ziplist;

pub use dump_file::{About, DumpFile, Fault, Head, Item};
pub use load::{Loaded, load, load_or_empty};
pub use reader::Reader;
pub use save::{save, tag_for, version_for};
pub use stream::{load_activity, save_activity};
pub use writer::Writer;

/// Why something could not be read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Damaged,
    /// It would take more memory than is allowed.
    TooLarge,
}

pub type Result<T = ()> = std::result::Result<T, Error>;

fn ensure(is_sound: bool) -> Result {
    if is_sound { Ok(()) } else { Err(Error::Damaged) }
}
