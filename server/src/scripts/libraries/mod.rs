//! The libraries that Redis adds to Lua.
//!
//! They are C functions to Lua, so their errors are plain strings with the caller's line and the
//! function's name. `native` is the safe interface that they are written against.

mod bit;
mod json;
mod msgpack;
mod native;
mod structs;

pub use native::truncate;

/// Sets the globals `bit`, `cjson`, `cmsgpack` and `struct`.
pub fn install(lua: &mlua::Lua) -> mlua::Result<()> {
    let libraries = [&bit::LIBRARY, &json::LIBRARY, &msgpack::LIBRARY, &structs::LIBRARY];
    libraries.into_iter().try_for_each(|it| lua.globals().raw_set(it.name, it.table(lua)?))
}
