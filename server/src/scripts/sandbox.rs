//! The globals that scripts see, none of which they can change.
//!
//! Stock Lua has no read-only tables. Each table that scripts share is hidden behind a proxy: an
//! empty table that reads through to it and refuses writes. The `guards` keep the raw functions
//! from getting around that.

use std::cell::Cell;

use mlua::{Function, IntoLua, Table, Value};

use super::failure::{note_place, raise_located};
use super::run::Run;
use super::to_reply::FieldNames;
use super::vm::{Kind, Outcome, Ref, Slot, Stack, Vm};
use super::{api, guards, libraries, random};

pub const READ_ONLY: &str = "Attempt to modify a readonly table";

/// `newproxy` is the only way to a finalizer, which would run unchecked and in a later script.
const REMOVED: &[&str] = &["dofile", "loadfile", "print", "newproxy", "_G"];
/// These are removed too, unless `lua-enable-deprecated-api` is on.
const DEPRECATED: &[&str] = &["getfenv", "setfenv"];

/// Each has globals of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Script,
    Function,
    /// The code of a library, which registers its functions.
    Loading,
}

pub struct Sandbox {
    /// A table from each proxy to what it hides.
    hidden: Ref,
    /// The proxy that is every function's environment, and its metatable.
    environment: (Ref, Ref),
    /// By mode.
    globals: [Ref; 3],
    mode: Cell<Option<Mode>>,
    /// The strings `KEYS` and `ARGV`.
    pub argument_names: [Ref; 2],
    pub field_names: FieldNames,
    pub error_handler: Ref,
    /// Gives cjson its default settings again.
    pub restore_json: Ref,
    pub next: Ref,
    pub tostring: Ref,
    pub has_deprecated: bool,
}

impl Sandbox {
    pub fn build(vm: &Vm, has_deprecated: bool) -> mlua::Result<Self> {
        let (lua, environment) = (vm.lua(), vm.lua().globals());
        libraries::install(lua)?;
        let restore_json = guards::watch_json_settings(vm)?;
        guards::install(vm)?;
        let math: Table = environment.get("math")?;
        math.set("random", vm.native(random::random)?)?;
        math.set("randomseed", vm.native(random::seed)?)?;
        let deprecated = DEPRECATED.iter().filter(|_| !has_deprecated);
        REMOVED.iter().chain(deprecated).try_for_each(|name| environment.set(*name, Value::Nil))?;

        let builder = Builder::new(vm)?;
        let (next, tostring): (Function, Function) =
            (environment.get("next")?, environment.get("tostring")?);
        let strings: Table = environment.get("string")?;
        let mut shared = builder.protect_contents(&environment)?;
        builder.protect_strings(strings, environment.get("string")?)?;
        shared.push(("_G".into_lua(lua)?, Value::Table(environment.clone())));
        let globals = [
            builder.globals(Mode::Script, &shared)?,
            builder.globals(Mode::Function, &shared)?,
            builder.globals(Mode::Loading, &[])?,
        ];
        // The original table becomes the proxy, so that `getfenv` finds nothing else.
        environment.clear()?;
        let metatable = builder.metatable(Value::Nil)?;
        metatable.set("__metatable", builder.protect(lua.create_table()?)?)?;
        environment.set_metatable(Some(metatable.clone()))?;
        Ok(Self {
            hidden: vm.keep(builder.hidden)?,
            environment: (vm.keep(environment)?, vm.keep(metatable)?),
            globals,
            mode: Cell::new(None),
            argument_names: [vm.keep("KEYS")?, vm.keep("ARGV")?],
            field_names: FieldNames::new(vm)?,
            error_handler: vm.keep(vm.native(note_place)?)?,
            restore_json: vm.keep(restore_json)?,
            next: vm.keep(next)?,
            tostring: vm.keep(tostring)?,
            has_deprecated,
        })
    }

    /// Pushes the table behind the globals of a mode.
    #[inline]
    pub fn push_globals(&self, stack: &mut Stack<'_>, mode: Mode) -> Slot {
        stack.push_kept(&self.globals[mode as usize])
    }

    #[inline]
    pub fn switch_to(&self, stack: &mut Stack<'_>, mode: Mode) {
        if self.mode.replace(Some(mode)) == Some(mode) {
            return;
        }
        let (top, metatable) = (stack.top(), stack.push_kept(&self.environment.1));
        self.push_globals(stack, mode);
        stack.set_field(metatable, "__index");
        let hidden = stack.push_kept(&self.hidden);
        stack.push_kept(&self.environment.0);
        self.push_globals(stack, mode);
        stack.set(hidden);
        stack.truncate(top);
    }

    /// Replaces a proxy by the table that it hides, and says whether it was one.
    #[inline]
    pub fn unveil(&self, stack: &mut Stack<'_>, slot: Slot) -> bool {
        if !stack.has_metatable(slot) {
            return false;
        }
        let hidden = stack.push_kept(&self.hidden);
        stack.push_copy(slot);
        let is_proxy = stack.look_up(hidden) == Kind::Table;
        if is_proxy {
            stack.replace(slot);
        }
        stack.truncate(hidden - 1);
        is_proxy
    }
}

struct Builder<'a> {
    vm: &'a Vm,
    hidden: Table,
    refuse_write: Function,
    /// The metatable of tables in which a missing name is an error.
    strict: Table,
}

impl<'a> Builder<'a> {
    fn new(vm: &'a Vm) -> mlua::Result<Self> {
        let strict = vm.lua().create_table_from([("__index", vm.native(refuse_read)?)])?;
        let refuse_write = vm.native(|stack, _| raise_located(stack, READ_ONLY))?;
        Ok(Self { vm, hidden: vm.lua().create_table()?, refuse_write, strict })
    }

    fn metatable(&self, target: impl IntoLua) -> mlua::Result<Table> {
        let metatable = self.vm.lua().create_table()?;
        metatable.set("__index", target)?;
        metatable.set("__newindex", &self.refuse_write)?;
        metatable.set("__metatable", false)?;
        Ok(metatable)
    }

    /// A proxy for a table that holds no others.
    fn protect(&self, table: Table) -> mlua::Result<Table> {
        let proxy = self.vm.lua().create_table()?;
        proxy.set_metatable(Some(self.metatable(&table)?))?;
        self.hidden.set(&proxy, table)?;
        Ok(proxy)
    }

    /// Replaces the tables in a table by proxies, and returns all that it then holds.
    fn protect_contents(&self, table: &Table) -> mlua::Result<Vec<(Value, Value)>> {
        let mut contents = table.pairs().collect::<mlua::Result<Vec<(Value, Value)>>>()?;
        for (key, value) in &mut contents {
            if let Value::Table(inner) = value {
                self.protect_contents(inner)?;
                *inner = self.protect(inner.clone())?;
                table.set(&*key, &*inner)?;
            }
        }
        Ok(contents)
    }

    /// Strings find their methods directly, but `getmetatable` shows only proxies.
    fn protect_strings(&self, methods: Table, proxy: Table) -> mlua::Result<()> {
        let lua = self.vm.lua();
        let shown = self.protect(lua.create_table_from([("__index", proxy)])?)?;
        let metatable = lua.create_table_from([("__index", methods), ("__metatable", shown)])?;
        lua.set_type_metatable::<mlua::String>(Some(metatable));
        Ok(())
    }

    fn globals(&self, mode: Mode, shared: &[(Value, Value)]) -> mlua::Result<Ref> {
        let redis = api::table(self.vm, mode)?;
        if mode == Mode::Loading {
            redis.set_metatable(Some(self.strict.clone()))?;
        }
        let globals = self.vm.lua().create_table_from(shared.iter().cloned())?;
        globals.set("redis", self.protect(redis)?)?;
        globals.set_metatable(Some(self.strict.clone()))?;
        self.vm.keep(globals)
    }
}

fn refuse_read(stack: &mut Stack<'_>, _: &mut Run<'_, '_>) -> Outcome {
    let message = match stack.text(2).map(super::until_nul) {
        Some(name) => {
            [b"Script attempted to access nonexistent global variable '", name, b"'"].concat()
        }
        None => b"Second argument to luaProtectedTableError must be a string or number".to_vec(),
    };
    raise_located(stack, message)
}
