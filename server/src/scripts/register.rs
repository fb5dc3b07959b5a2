//! `redis.register_function`.

use ahash::AHashSet;

use super::catalog::{CATALOG_IS_FULL, Function, MAX_CATALOG_SIZE};
use super::failure::raise;
use super::header::{BAD_NAME, Conduct, Flags, is_valid_name};
use super::run::Run;
use super::vm::{Kind, Outcome, Ref, Slot, Stack};

type Result<T> = std::result::Result<T, &'static str>;

/// What a library has registered so far.
pub struct Registry {
    pub functions: Vec<Function>,
    /// An array of their callbacks.
    pub callbacks: Ref,
    names: AHashSet<Box<[u8]>>,
    size: usize,
}

impl Registry {
    pub fn new(stack: &mut Stack<'_>) -> Self {
        stack.push_table(0, 0);
        Self { functions: Vec::new(), callbacks: stack.keep(), names: AHashSet::new(), size: 0 }
    }

    /// The callback is at the top of the stack.
    fn add(&mut self, stack: &mut Stack<'_>, function: Function) -> Result<()> {
        if !is_valid_name(&function.name) {
            return Err(BAD_NAME);
        }
        if self.size + function.size() > MAX_CATALOG_SIZE {
            return Err(CATALOG_IS_FULL);
        }
        if !self.names.insert(function.name.clone()) {
            return Err("ERR Function already exists in the library");
        }
        self.size += function.size();
        self.functions.push(function);
        let table = stack.push_kept(&self.callbacks);
        stack.push_copy(table - 1);
        stack.set_item(table, self.functions.len());
        Ok(())
    }
}

pub fn register_function(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    let Some(registry) = &mut run.registry else {
        return raise(
            stack,
            "ERR redis.register_function can only be called on FUNCTION LOAD command",
        );
    };
    let function = match stack.top() {
        1 => described_by_table(stack),
        2 => named(stack),
        _ => Err("ERR wrong number of arguments to redis.register_function"),
    };
    match function.and_then(|function| registry.add(stack, function)) {
        Ok(()) => Outcome::Return(0),
        Err(message) => raise(stack, message),
    }
}

fn named(stack: &mut Stack<'_>) -> Result<Function> {
    let name = stack.text(1).map(Box::from);
    let name = name.ok_or("ERR first argument to redis.register_function must be a string")?;
    if stack.kind(2) != Kind::Function {
        return Err("ERR second argument to redis.register_function must be a function");
    }
    Ok(Function { name, description: None, conduct: Conduct::of_function(Flags::default()) })
}

/// Pushes the callback.
fn described_by_table(stack: &mut Stack<'_>) -> Result<Function> {
    const CALLBACK: Slot = 2;
    if stack.kind(1) != Kind::Table {
        return Err(
            "ERR calling redis.register_function with a single argument is only applicable \
            to Lua table (representing named arguments).",
        );
    }
    let (mut name, mut description, mut flags) = (None, None, Flags::default());
    stack.push_nil();
    stack.for_each(1, |stack, key, value| {
        let key = stack.text(key).map(<[u8]>::to_ascii_lowercase);
        let key =
            key.ok_or("ERR named argument key given to redis.register_function is not a string")?;
        match (&key[..], stack.kind(value)) {
            (b"function_name", Kind::String | Kind::Number) => {
                name = stack.text(value).map(Box::from)
            }
            (b"description", Kind::String | Kind::Number) => {
                description = stack.text(value).map(Box::from)
            }
            (b"flags", Kind::Table) => {
                flags = read_flags(stack, value).ok_or("ERR unknown flag given")?
            }
            (b"callback", Kind::Function) => {
                stack.push_copy(value);
                stack.replace(CALLBACK);
            }
            (key, _) => return Err(complaint_about(key)),
        }
        Ok(())
    })?;
    let name = name.ok_or("ERR redis.register_function must get a function name argument")?;
    if stack.kind(CALLBACK) != Kind::Function {
        return Err("ERR redis.register_function must get a callback argument");
    }
    Ok(Function { name, description, conduct: Conduct::of_function(flags) })
}

fn complaint_about(key: &[u8]) -> &'static str {
    match key {
        b"function_name" => {
            "ERR function_name argument given to redis.register_function must be a string"
        }
        b"description" => {
            "ERR description argument given to redis.register_function must be a string"
        }
        b"callback" => "ERR callback argument given to redis.register_function must be a function",
        b"flags" => {
            "ERR flags argument to redis.register_function must be a table representing function flags"
        }
        _ => "ERR unknown argument given to redis.register_function",
    }
}

fn read_flags(stack: &mut Stack<'_>, table: Slot) -> Option<Flags> {
    let (mut flags, mut index) = (Flags::default(), 1);
    while stack.push_item(table, index) != Kind::Nil {
        flags = flags.with(&stack.string(stack.top())?.to_ascii_lowercase())?;
        stack.pop();
        index += 1;
    }
    Some(flags)
}
