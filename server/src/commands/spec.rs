//! One row of the command table.

use shale_engine::internal::Db;

use super::error::{Error, Result};
use super::key_spec::{Extent, KeySpec};
use crate::protocol::{Args, Reply};
use crate::server::Server;
use crate::shard::{Census, Keyspace, Session, ShardId};

/// Declares an enum whose variants have names in replies, in the order that Redis lists them.
macro_rules! named {
    ($(#[$doc:meta])* $kind:ident { $($variant:ident = $name:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $kind { $($variant),* }

        impl $kind {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }
        }
    };
}

named! {
    /// `DenyOom` makes a command ask for memory before it runs.
    Flag {
        Write = "write", ReadOnly = "readonly", DenyOom = "denyoom", Admin = "admin",
        PubSub = "pubsub", NoScript = "noscript", Blocking = "blocking", Loading = "loading",
        Stale = "stale", SkipMonitor = "skip_monitor", SkipSlowlog = "skip_slowlog", Fast = "fast",
        NoAuth = "no_auth", NoMandatoryKeys = "no_mandatory_keys", NoMulti = "no_multi",
        MovableKeys = "movablekeys", AllowBusy = "allow_busy",
    }
}

named! {
    /// An ACL category.
    Category {
        Keyspace = "keyspace", Read = "read", Write = "write", Set = "set", SortedSet = "sortedset",
        List = "list", Hash = "hash", String = "string", Bitmap = "bitmap",
        HyperLogLog = "hyperloglog", Geo = "geo", Stream = "stream", PubSub = "pubsub",
        Admin = "admin", Fast = "fast", Slow = "slow", Blocking = "blocking",
        Dangerous = "dangerous", Connection = "connection", Transaction = "transaction",
        Scripting = "scripting",
    }
}

pub type DataFn = fn(&mut Keyspace<'_>, Args<'_>, &mut Reply) -> Result;
/// Takes a key and what follows it, and says whether the key counts.
pub type KeyFn = fn(&mut Keyspace<'_>, Args<'_>, &mut Reply) -> Result<bool>;
pub type PlainFn = fn(&Server, ShardId, Args<'_>, &mut Reply) -> Result;
pub type ReportFn = fn(&Census<'_>, Args<'_>, &mut Reply) -> Result;
pub type SessionFn = fn(&mut Session, Args<'_>, &mut Reply) -> Result;

/// What a command needs in order to run.
#[derive(Clone, Copy)]
pub enum Run {
    /// The keys that it names.
    Keys(DataFn),
    /// The keys that it names, or all keys if the second function says so.
    KeysOrAll(DataFn, fn(Args<'_>) -> bool),
    /// Each key on its own. The outcome for one key does not depend on another.
    EachKey(KeyFn, Answer),
    /// All keys.
    AllKeys(DataFn),
    /// What each shard says that it holds.
    Report(ReportFn, Precision),
    /// All keys from the scan cursor in its first argument on.
    Cursor(DataFn),
    /// DELMATCH: a scan in many steps, or in a transaction or a script all keys at once.
    Sweep(DataFn),
    /// A script: all keys, or those that it names if the second function says that it keeps to them.
    Script(DataFn, fn(&Server, Args<'_>) -> bool),
    /// No keys and no connection, so a script can call it too. It is told the core that it runs on.
    Plain(PlainFn),
    /// The connection alone.
    Session(SessionFn),

    /// WATCH, which the owners of its keys carry out.
    Watch,
    /// EXEC: whatever the queued commands need.
    Exec,
}

/// Whether a report must count all commands before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Precision {
    Exact,
    /// It may lack those that are under way, and so waits for none.
    Prompt,
}

/// How much memory a [`Flag::DenyOom`] command needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Growth {
    /// About the size of the request.
    Request,
    /// The same, added to the collection at its first key.
    Extends,
    /// No more than that. It asks once it knows that it will write, and what it replaces.
    Replaces,
    /// The size of the request, and now and then the zeros up to an offset that it names.
    Pads,
    /// Any amount. It asks once it knows.
    Unknown,
}

/// How the outcomes of [`Run::EachKey`] make one reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    /// What each wrote.
    Array,
    /// How many counted.
    Count,
    Ok,
    /// For memcached: what each wrote, and then `END` or the first error.
    Values,
}

#[derive(Clone, Copy)]
pub struct Command {
    /// In lower case; `parent|child` for a subcommand.
    pub name: &'static str,
    /// Its number, which only the rows that the table hands out have.
    pub id: u16,
    /// The number of words, or if negative the least number.
    pub arity: i32,
    pub run: Run,
    pub keys: &'static [KeySpec],
    /// The database besides the selected one in which it touches its keys.
    pub other_db: Option<fn(Args<'_>) -> Option<Db>>,
    pub growth: Growth,
    /// Whether it runs at once after MULTI, and is not queued.
    pub is_immediate: bool,
    /// Whether the commands before it must have run, since others see at once what it does.
    pub follows_batch: bool,
    /// Whether it takes the slow way into a batch.
    pub is_unusual: bool,
    /// Whether it tells how the owner keeps a key.
    pub is_about_storage: bool,
    /// Whether a request needs no more than to know if its keys exist, which spares a read from SSD.
    pub ignores_values: fn(Args<'_>) -> bool,
    pub subcommands: &'static [Command],
    pub tips: &'static [&'static str],
    pub syntax: &'static str,
    pub summary: &'static str,
    flags: u32,
    /// The position of its key if it always has just one, or else 0.
    only_key: u8,
    categories: &'static [Category],
}

impl Command {
    pub const fn new(name: &'static str, arity: i32, run: Run) -> Self {
        Self {
            name,
            id: 0,
            arity,
            run,
            keys: &[],
            other_db: None,
            growth: Growth::Request,
            is_immediate: false,
            follows_batch: false,
            is_unusual: matches!(run, Run::Script(..)),
            is_about_storage: false,
            ignores_values: |_| false,
            subcommands: &[],
            tips: &[],
            syntax: "",
            summary: "",
            flags: 0,
            only_key: 0,
            categories: &[],
        }
    }

    /// A command of a collection type.
    pub const fn on(
        category: &'static [Category],
        name: &'static str,
        arity: i32,
        run: DataFn,
        (flags, keys): (&[Flag], &'static [KeySpec]),
    ) -> Self {
        Self::new(name, arity, Run::Keys(run)).is(flags, category).keys(keys).grows(Growth::Extends)
    }

    /// A command that is nothing but its subcommands.
    pub const fn container(name: &'static str, subcommands: &'static [Self]) -> Self {
        Self::new(name, -2, Run::Session(|_, _, _| Err(Error::Arity))).subcommands(subcommands)
    }

    /// Sets the flags, and the ACL categories that do not follow from them.
    pub const fn is(mut self, mut flags: &[Flag], categories: &'static [Category]) -> Self {
        while let [flag, rest @ ..] = flags {
            self.flags |= 1 << *flag as u32;
            self.is_unusual |= matches!(flag, Flag::Blocking);
            flags = rest;
        }
        Self { categories, ..self }
    }

    pub const fn keys(mut self, keys: &'static [KeySpec]) -> Self {
        if let [.., KeySpec { extent: Extent::Stated | Extent::Found(_) | Extent::After(_), .. }] =
            keys
        {
            self.flags |= 1 << Flag::MovableKeys as u32;
        }
        if let [KeySpec { extent: Extent::Fixed(1), first, .. }] = keys {
            self.only_key = *first as u8;
        }
        Self { keys, ..self }
    }

    pub const fn other_db(self, find: fn(Args<'_>) -> Option<Db>) -> Self {
        Self { other_db: Some(find), ..self }
    }

    pub const fn grows(self, growth: Growth) -> Self {
        Self { growth, ..self }
    }

    pub const fn immediate(self) -> Self {
        Self { is_immediate: true, ..self }
    }

    pub const fn in_order(self) -> Self {
        Self { follows_batch: true, is_unusual: true, ..self }
    }

    pub const fn about_storage(self) -> Self {
        Self { is_about_storage: true, ..self }
    }

    pub const fn blind(self) -> Self {
        self.blind_if(|_| true)
    }

    pub const fn blind_if(self, ignores_values: fn(Args<'_>) -> bool) -> Self {
        Self { ignores_values, ..self }
    }

    pub const fn subcommands(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    /// Hints for cluster clients and proxies.
    pub const fn tips(self, tips: &'static [&'static str]) -> Self {
        Self { tips, ..self }
    }

    pub const fn doc(self, syntax: &'static str, summary: &'static str) -> Self {
        Self { syntax, summary, ..self }
    }

    #[inline]
    pub fn has(&self, flag: Flag) -> bool {
        self.flags >> flag as u32 & 1 == 1
    }

    /// Whether it takes little time unless its request is large.
    #[inline]
    pub fn is_quick(&self) -> bool {
        self.has(Flag::Fast) || self.growth == Growth::Replaces
    }

    pub fn categories(&self) -> impl Iterator<Item = Category> + Clone {
        Category::ALL.iter().copied().filter(|category| {
            self.categories.contains(category)
                || match category {
                    Category::Read => {
                        self.has(Flag::ReadOnly) && !self.categories.contains(&Category::Scripting)
                    }
                    Category::PubSub => self.has(Flag::PubSub),
                    Category::Blocking => self.has(Flag::Blocking),
                    Category::Write => self.has(Flag::Write),
                    Category::Admin | Category::Dangerous => self.has(Flag::Admin),
                    Category::Fast => self.has(Flag::Fast),
                    Category::Slow => !self.has(Flag::Fast),
                    _ => false,
                }
        })
    }

    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let least = self.arity.unsigned_abs() as usize;
        words == least || (self.arity < 0 && words > least)
    }

    /// The position of its key, if it always has just one.
    #[inline]
    pub fn single_key(&self) -> Option<usize> {
        (self.only_key > 0).then_some(self.only_key.into())
    }

    /// Whether copies of its keys' values are all that it needs.
    #[inline]
    pub fn reads_only_values(&self) -> bool {
        self.has(Flag::ReadOnly)
            && !self.keys.is_empty()
            && !self.is_about_storage
            && !self.is_unusual
    }

    /// The positions of the keys in a request that it [accepts](Self::accepts).
    pub fn key_positions(&self, args: Args<'_>) -> impl Iterator<Item = usize> {
        self.keys.iter().flat_map(move |spec| spec.positions(args))
    }

    /// The name as people write it: `CLIENT ID`.
    pub fn title(&self) -> String {
        self.name.replace('|', " ").to_ascii_uppercase()
    }
}
