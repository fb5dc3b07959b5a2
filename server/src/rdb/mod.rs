//! Redis's serialised form of a value.
