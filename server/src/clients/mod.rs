//! What reaches a client without its having just asked.

mod events;

pub use events::Class;
