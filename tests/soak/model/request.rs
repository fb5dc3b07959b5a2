//! The words of each command.

use super::{End, Kind, Op};

impl Kind {
    /// The name of a field or a member.
    pub(super) fn member(self, id: i64) -> Vec<u8> {
        if self == Self::Integers { id.to_string() } else { format!("m{id:05}") }.into_bytes()
    }

    /// Picks the command for a hash, a sorted set or a set.
    fn choose(self, [hash, sorted, set]: [&'static str; 3]) -> &'static str {
        match self {
            Self::Hash => hash,
            Self::Sorted => sorted,
            _ => set,
        }
    }
}

fn words(text: &str) -> Vec<Vec<u8>> {
    text.split_whitespace().map(Vec::from).collect()
}

impl Op {
    pub fn request(&self, kind: Kind, key: &str) -> Vec<Vec<u8>> {
        let (name, arguments) = self.parts(kind);
        [name.into(), key.into()].into_iter().chain(arguments).collect()
    }

    /// The command's name, and what follows its key.
    fn parts(&self, kind: Kind) -> (&'static str, Vec<Vec<u8>>) {
        let one = |number: &dyn ToString| words(&number.to_string());
        match self {
            Self::Write(value, None) => ("SET", vec![value.clone()]),
            Self::Write(value, Some(at)) => {
                ("SET", vec![value.clone(), "PXAT".into(), at.to_string().into()])
            }
            Self::Append(value) => ("APPEND", vec![value.clone()]),
            Self::Patch(at, value) => ("SETRANGE", vec![at.to_string().into(), value.clone()]),
            Self::Put(elements) => {
                let arguments = elements.iter().flat_map(|(id, value)| match kind {
                    Kind::Hash => vec![kind.member(*id), value.clone()],
                    Kind::Sorted => vec![value.clone(), kind.member(*id)],
                    _ => vec![kind.member(*id)],
                });
                (kind.choose(["HSET", "ZADD", "SADD"]), arguments.collect())
            }
            Self::Remove(id) => (kind.choose(["HDEL", "ZREM", "SREM"]), vec![kind.member(*id)]),
            Self::Pick(index) if kind == Kind::List => ("LINDEX", one(index)),
            Self::Pick(id) => {
                (kind.choose(["HGET", "ZSCORE", "SISMEMBER"]), vec![kind.member(*id)])
            }
            Self::Push(End::Left, values) => ("LPUSH", values.clone()),
            Self::Push(End::Right, values) => ("RPUSH", values.clone()),
            Self::Pop(End::Left, count) => ("LPOP", one(count)),
            Self::Pop(End::Right, count) => ("RPOP", one(count)),
            Self::Log(id, value, most) => {
                ("XADD", [words(&format!("MAXLEN {most} {id}-0 f")), vec![value.clone()]].concat())
            }
            Self::Count => match kind {
                Kind::String => ("STRLEN", vec![]),
                Kind::List => ("LLEN", vec![]),
                Kind::Stream => ("XLEN", vec![]),
                _ => (kind.choose(["HLEN", "ZCARD", "SCARD"]), vec![]),
            },
            Self::Read => match kind {
                Kind::String => ("GET", vec![]),
                Kind::Hash => ("HGETALL", vec![]),
                Kind::List => ("LRANGE", words("0 -1")),
                Kind::Set | Kind::Integers => ("SMEMBERS", vec![]),
                Kind::Sorted => ("ZRANGE", words("0 -1 WITHSCORES")),
                Kind::Stream => ("XRANGE", words("- +")),
            },
            Self::Expire(at) => ("PEXPIREAT", one(at)),
            Self::Persist => ("PERSIST", vec![]),
            Self::Deadline => ("PEXPIRETIME", vec![]),
            Self::Delete => ("DEL", vec![]),
            Self::Rename => ("RENAMENX", vec![]),
        }
    }
}
