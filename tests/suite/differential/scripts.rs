//! Scripts and functions: conversions, errors and calls.

use fastrand::Rng;
use shale_tests::{Client, Server};

use super::templates::Templates;

pub const SCRIPTS: Templates = &[
    (4, "EVAL|EVAL|EVAL_RO $script 2 $key $key $value $int"),
    (3, "EVAL $caller 0 GET,$key|INCR,$key|SET,$key,$value|MGET,$key,$key|DEL,$key,$key"),
    (
        2,
        "EVAL $caller 0 LRANGE,$l,$rank,$rank|RPUSH,$l,$item|LPOP,$l,$count|LMOVE,$l,$l,LEFT,RIGHT",
    ),
    (2, "EVAL $caller 0 HSET,$h,$member,$item|HMGET,$h,$member,$member|SADD,$s,$member|ZCARD,$z"),
    (1, "EVAL_RO $caller 0 GET,$key|SET,$key,$value|STRLEN,$key,$key|NOTHING|MULTI"),
];

const CALLERS: &[&str] = &[
    "return redis.call(unpack(ARGV))",
    "return {redis.pcall(unpack(ARGV))}",
    "return {pcall(redis.call, unpack(ARGV))}",
    "redis.setresp(3) return redis.call(unpack(ARGV))",
    "redis.call('select', 1) return redis.pcall(unpack(ARGV))",
    "#!lua\nreturn redis.call(unpack(ARGV))",
];

const ON_KEYS: &[&str] = &[
    "local n = redis.call('incr', KEYS[1]) if n == 1 then redis.call('expire', KEYS[1], 1000500) end return n",
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0",
    "redis.call('set', KEYS[1], ARGV[1]) return redis.call('incrby', KEYS[2], ARGV[2])",
    "return redis.call('mset', KEYS[1], redis.call('get', KEYS[2]) or '', KEYS[2], ARGV[1])",
    "#!lua\nredis.call('append', KEYS[1], 'x') return redis.call('renamenx', KEYS[1], KEYS[2])",
    "#!lua\nreturn {redis.call('exists', KEYS[1], 'k1'), redis.call('set', 'k2', ARGV[2])}",
    "#!lua flags=no-writes\nreturn redis.call('mget', unpack(KEYS))",
    "#!lua flags=allow-cross-slot-keys\nredis.call('del', KEYS[1]) return redis.call('incr', 'k3')",
    "return {KEYS, ARGV, redis.sha1hex(ARGV[1]), tonumber(ARGV[2])}",
];

pub fn draw(rng: &mut Rng, word: &str) -> String {
    rng.choice(if word == "$caller" { CALLERS } else { ON_KEYS }).unwrap().to_string()
}

/// One script a line.
const BODIES: &str = r#"
return
return 1, 2
return {3.99, -3.99, 2^53, 1e100, -1e100, 0/0, '', 'a\0b', true, false, {}, {{1}, 2}, nil, 3}
return {function() end, coroutine.create(function() end), cjson.null, _G, redis}
return {{ok='a\r\nb\0c'}, {err='A b\r\nc\r\n'}, {err='plain'}, {ok=1}, {err={}, 5}, {ok='', err='E e'}}
return {{double=1.5}, {double=1/0}, {double='1'}, {big_number='1\r\n2'}, {map={a={1}}}, {set={b=0}}}
return {{verbatim_string={format='md', string='a\0'}}, {verbatim_string={format='text', string=''}}}
return {{verbatim_string={string='x'}}, {map=1}, {map={[1.5]=true}}, {set={}}}
return setmetatable({1}, {__index=function() error('read') end})
redis.setresp(3) return {true, false, 1}
return {redis.error_reply(''), redis.error_reply('-'), redis.error_reply('word'), redis.error_reply('-A  b\r\n')}
return {redis.error_reply(), redis.error_reply(1), redis.status_reply('a', 'b'), redis.status_reply('S s')}
return {redis.call('ping'), redis.call('echo', 12), redis.call('echo', 0.5), redis.call('echo', 2^53)}
return {redis.call('get', 'none') == false, redis.call('lpop', 'none', 1) == false, redis.call('set', 'k', 'v').ok}
redis.setresp(3) redis.call('hset', 'h', 'f', 'v') return {redis.call('hgetall', 'h'), redis.call('get', 'none') == nil}
redis.setresp(3) redis.call('zadd', 'z', 1.5, 'm', '-inf', 'n') return redis.call('zrange', 'z', 0, -1, 'withscores')
redis.setresp(3) redis.call('sadd', 's', 'm') return {redis.call('smembers', 's').set.m, redis.call('smembers', 's')}
redis.setresp(3) return redis.call('info', 'nothing').verbatim_string.format
redis.call('set', 'big', ('x'):rep(40000)) return #redis.call('mget', 'big', 'none', 'big')[3]
redis.call('select', 3) redis.call('set', 'in3', 1) return {redis.call('dbsize'), redis.pcall('select', 99)}
return redis.call('exists', 'in3')
return cjson.encode(redis.pcall('incr', 'k').err)
return redis.call('incr', 'k')
return redis.call()
return redis.call('get', nil)
return redis.call('get')
return redis.call('nothing')
return redis.call('script', 'nothing')
return redis.call('eval', 'return 1', 0)
return redis.pcall('watch', 'k')
return {pcall(redis.call, 'incr', 'k')}
return {xpcall(function() redis.call('incr', 'k') end, function(e) return type(e) .. e.err end)}
return {xpcall(function() return 1, 2 end, error)}
return {xpcall(error, error)}
return {pcall(error)}
error('text')
error('text', 0)
error(12)
error(nil)
error({err='MINE my text'})
error(redis.error_reply('A b'))
local a = nil return a.b
return 1 +
return missing
return _G[{}]
fresh = 1
redis.call = nil
string.len = nil
rawset(_G, 'a', 1)
setmetatable(math, {})
table.insert(table, 1)
return {rawget(_G, 'missing') == nil, rawget(_G, 'redis') == redis, ('a'):upper()}
local names = {} for name in pairs(math) do names[#names + 1] = name end table.sort(names) return names
local names = {} for name in next, redis do names[#names + 1] = name end table.sort(names) return names
return {redis.LOG_WARNING, redis.REPL_ALL, redis.REPL_REPLICA, redis.log(redis.LOG_DEBUG, 'a', 1, {})}
return {pcall(redis.log, 1), select(2, pcall(redis.log, 9, 'a')), select(2, pcall(redis.log, 'x', 'a'))}
return {select(2, pcall(redis.setresp, 4)), select(2, pcall(redis.setresp)), select(2, pcall(redis.set_repl, 9))}
return {redis.sha1hex(12), redis.acl_check_cmd('get', 'k'), select(2, pcall(redis.acl_check_cmd, 'nothing'))}
redis.sha1hex()
math.randomseed(-7) return {tostring(math.random()), math.random(1000), math.random(-5, 5), math.random(2^31 - 1)}
math.random(0)
math.random(1, {})
math.random(1, 2, 3)
return {loadstring('return ...')(4), select(2, loadstring('+')), select(2, loadstring('+', '=name'))}
loadstring('error("inner")')()
local parts = {'+ 2', '1 ', 'return '} return load(function() return table.remove(parts) end)()
return {load(function() return {} end) == nil, load(function() error('no') end) == nil}
return {unpack({1, 2, 3}, 2), pcall(unpack, {}, 1, 1e7)}
pairs(nil)
return {('ab'):rep(2), (''):rep(5), ('a'):rep(-1), ('a.b'):find('.', 1, true), (('a b'):gsub('%w', '%0%0'))}
local next = coroutine.wrap(function() coroutine.yield(redis.call('ping')) error('late') end) return {next(), pcall(next)}
coroutine.yield()
local function deep() return 1 + deep() end return deep()
"#;

const LIBRARIES: &[&str] = &[
    "return 1",
    "#!lua name=a",
    "#!lua\n",
    "#!lua name='a\n",
    "#!lua name=a name=b\n",
    "#!lua name=a x=y\n",
    "#!lua name=a-b\n",
    "#!js name=a\n",
    "#!lua name=a\nreturn",
    "#!lua name=a\n+",
    "#!lua name=a\nredis.call('ping')",
    "#!lua name=a\nlocal x = math",
    "#!lua name=a\nx = 1",
    "#!lua name=a\nredis.register_function('f')",
    "#!lua name=a\nredis.register_function('f', 1)",
    "#!lua name=a\nredis.register_function('', function() end)",
    "#!lua name=a\nredis.register_function{function_name='f'}",
    "#!lua name=a\nredis.register_function{flags={'x'}}",
    "#!lua name=a\nredis.register_function{1}",
    "#!LUA NAME=a\nredis.register_function{function_name='Get', description='d', \
        flags={'NO-WRITES', 'allow-stale'}, callback=function(keys, args) return {keys, args} end}",
    "#!lua name=a\nredis.register_function('g', function() end)",
    "#!lua name=b\nredis.register_function('get', function() end)",
];

const REQUESTS: &[&str] = &[
    "FUNCTION LIST WITHCODE",
    "FUNCTION LIST LIBRARYNAME A*",
    "FUNCTION LIST LIBRARYNAME",
    "FUNCTION LIST WITHCODE WITHCODE",
    "FUNCTION STATS",
    "FCALL gEt 1 k v",
    "FCALL_RO get 0",
    "FCALL get x",
    "FCALL get 2 k",
    "FCALL get -1",
    "FCALL none x",
    "FUNCTION LOAD NOW x",
    "FUNCTION RESTORE x",
    "FUNCTION RESTORE x NOW",
    "FUNCTION KILL",
    "FUNCTION DELETE A",
    "FUNCTION DELETE a",
    "FCALL get 0",
    "FUNCTION FLUSH NOW",
    "FUNCTION FLUSH ASYNC",
    "EVAL return x",
    "EVAL return 1",
    "EVAL #!lua 0",
    "EVAL #!js\n 0",
    "EVAL #!lua\tx\n 0",
    "EVAL #!lua\tflags=no-writes,\n 0",
    "EVAL #!lua\tflags=\nerror(1) 0",
    "EVAL_RO #!lua\n 0",
    "EVALSHA short x",
    "SCRIPT LOAD return(7)",
    "SCRIPT LOAD +",
    "EVAL return(1) 0",
    "EVALSHA 930269F31393D0BE681588B6AB08DCCEE7D6BB67 0",
    "SCRIPT EXISTS 930269f31393d0be681588b6ab08dccee7d6bb67 x",
    "SCRIPT FLUSH NOW",
    "SCRIPT FLUSH",
    "EVALSHA 930269f31393d0be681588b6ab08dccee7d6bb67 0",
    "SCRIPT KILL",
    "SCRIPT DEBUG NO",
    "SCRIPT DEBUG MAYBE",
];

#[test]
fn scripts_on_random_keys_answer_as_in_redis() {
    super::compare("--shards 4", 50, &[SCRIPTS]);
}

#[test]
fn conversions_and_errors_of_scripts_and_functions_are_those_of_redis() {
    let servers = [Server::start(""), Server::redis()];
    let mut differences = Vec::new();
    for hello in ["HELLO 2", "HELLO 3"] {
        let mut clients = servers.each_ref().map(Server::client);
        clients.iter_mut().for_each(|client| drop(client.run(hello)));
        let mut check = |words: &[&str]| {
            let [ours, theirs] = clients.each_mut().map(|client| client.call(words));
            if ours != theirs {
                differences
                    .push(format!("{hello}: {words:?}\n shale: {ours:?}\n redis: {theirs:?}"));
            }
        };
        for body in BODIES.trim().lines() {
            check(&["EVAL", body, "0"]);
            let library =
                format!("#!lua name=l\nredis.register_function('f', function()\n{body}\nend)");
            check(&["FUNCTION", "LOAD", "REPLACE", &library]);
            check(&["FCALL", "f", "0"]);
        }
        check(&["FUNCTION", "FLUSH"]);
        LIBRARIES.iter().for_each(|library| check(&["FUNCTION", "LOAD", library]));
        REQUESTS.iter().for_each(|request| check(&request.split(' ').collect::<Vec<_>>()));
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn dumps_of_functions_pass_to_and_from_redis() {
    let pass = |from: &mut Client, to: &mut Client, name: &str| {
        // Long and repetitive enough for Redis to compress it.
        let code = format!(
            "redis.register_function('{name}', function() return '{}' end)",
            name.repeat(99)
        );
        assert_eq!(from.call(["FUNCTION", "LOAD", &format!("#!lua name={name}\n{code}")]), name);
        let dump = from.run("FUNCTION DUMP");
        let mut restore =
            |policy: &str| to.call([b"FUNCTION", &b"RESTORE"[..], dump.bytes(), policy.as_bytes()]);
        assert_eq!(restore("REPLACE"), "+OK");
        assert!(restore("APPEND").to_string().ends_with("already exists"));
        assert_eq!(restore("FLUSH"), "+OK");
        assert_eq!(to.call(["FCALL", name, "0"]), &*name.repeat(99));
    };
    let (shale, redis) = (Server::start(""), Server::redis());
    pass(&mut shale.client(), &mut redis.client(), "ours");
    pass(&mut redis.client(), &mut shale.client(), "theirs");
    assert_eq!(shale.client().run("FUNCTION LIST").items().len(), 2);
}
