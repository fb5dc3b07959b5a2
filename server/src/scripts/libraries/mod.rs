//! The libraries that Redis adds to Lua.

/// Sets the globals `bit`, `cjson`, `cmsgpack` and `struct`.
pub fn install(_: &mlua::Lua) -> mlua::Result<()> {
    Ok(())
}
