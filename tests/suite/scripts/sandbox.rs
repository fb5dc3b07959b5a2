//! What a script cannot do to the server, or to other scripts.

use shale_tests::Server;

use super::{assert_fails, clients_on_all_cores, define, eval};

#[test]
fn files_processes_finalizers_and_bytecode_are_out_of_reach() {
    let server = Server::start("");
    let client = &mut server.client();
    for name in "io os debug package require module dofile loadfile print newproxy".split(' ') {
        assert_fails(client, &format!("return {name}"), "nonexistent global variable");
    }
    let refusal = "attempt to load a binary chunk";
    let dump = "local code = string.dump(function() end)";
    assert_fails(client, &format!("{dump} assert(loadstring(code))"), refusal);
    let reader = "function() local piece = code code = nil return piece end";
    assert_fails(client, &format!("{dump} assert(load({reader}))"), refusal);
    assert_fails(client, "\x1bLuaQ", refusal);
}

#[test]
fn the_deprecated_functions_exist_just_while_their_setting_says_so() {
    const NAME: &str = "lua-enable-deprecated-api";
    let check = |server: &Server, value: &str| {
        for client in &mut clients_on_all_cores(server) {
            assert_eq!(client.run(&format!("CONFIG GET {NAME}")), &*format!("*[{NAME}, {value}]"));
            for name in ["setfenv", "getfenv"] {
                let code = format!("return type({name})");
                define(client, name, &code);
                let missing = format!("nonexistent global variable '{name}'");
                for reply in
                    [eval(client, &code), client.run(&format!("FCALL {name} 0")).to_string()]
                {
                    let expected = if value == "yes" { "function" } else { &missing };
                    assert!(reply.contains(expected), "{value}: {reply}");
                }
            }
        }
    };
    check(&Server::start(&format!("--{NAME} no")), "no");
    let server = Server::start("");
    check(&server, "yes");
    // This is Valkey's name for it.
    assert_eq!(server.client().run("CONFIG SET lua-enable-insecure-api no"), "+OK");
    check(&server, "no");
    server.client().run(&format!("CONFIG SET {NAME} yes"));
    check(&server, "yes");
}

#[test]
fn a_script_cannot_keep_setfenv_beyond_its_setting() {
    const KEEP: &str = "if not rawget(_G, 'kept') then
            local globals = {kept = setfenv, rawget = rawget, type = type}
            globals._G = globals
            setfenv(1, globals)
        end
        return type(kept)";
    let server = Server::start("--shards 1");
    let client = &mut server.client();
    assert_eq!(eval(client, KEEP), "function");
    client.run("CONFIG SET lua-enable-deprecated-api no");
    assert_fails(client, KEEP, "nonexistent global variable 'setfenv'");
}

#[test]
fn no_table_that_a_script_can_reach_from_its_globals_can_be_changed() {
    const SEARCH: &str = "
        local seen, count = {[KEYS or 0] = true, [ARGV or 0] = true}, 0
        local function visit(value)
            if type(value) == 'function' then return visit(getfenv(value)) end
            if type(value) ~= 'table' or seen[value] then return end
            seen[value], count = true, count + 1
            assert(not pcall(function() value.fresh = 1 end))
            assert(not pcall(rawset, value, 'fresh', 1))
            assert(not pcall(table.insert, value, 1))
            assert(not pcall(setmetatable, value, nil))
            visit(getmetatable(value))
            visit(select(2, pairs(value)))
            for key, inner in pairs(value) do
                assert(not pcall(function() value[key] = nil end))
                visit(inner)
            end
        end
        visit(_G) visit(getfenv(0)) visit(getmetatable(''))
        return count";
    let server = Server::start("");
    let client = &mut server.client();
    assert_eq!(eval(client, SEARCH), ":12");
    define(client, "search", &format!("local ARGV {SEARCH}"));
    assert_eq!(client.run("FCALL search 0"), ":12");
}

#[test]
fn what_a_script_sets_up_ends_with_it() {
    let server = Server::start("");
    let client = &mut server.client();
    eval(client, "setfenv(0, {redis = 1})");
    assert_eq!(eval(client, "return type(redis)"), "table");
    eval(client, "collectgarbage('setpause', 9999)");
    assert_eq!(eval(client, "return collectgarbage('setpause', 200)"), ":200");
    let third = "return cjson.encode(1/3)";
    assert_eq!(eval(client, &format!("cjson.encode_number_precision(2) {third}")), "0.33");
    assert_eq!(eval(client, third), "0.33333333333333");
    let draws = [(); 2].map(|()| {
        eval(client, "math.randomseed(1)");
        eval(client, "return tostring(math.random()) .. math.random()")
    });
    assert_ne!(draws[0], draws[1]);
}

#[test]
fn every_json_setting_ends_with_the_script_however_that_ends() {
    const NAMES: &str = "encode_sparse_array encode_max_depth decode_max_depth \
        encode_number_precision encode_keep_buffer encode_invalid_numbers decode_invalid_numbers";
    let server = Server::start("");
    let client = &mut server.client();
    for name in NAMES.split(' ') {
        let read = format!("return cjson.encode{{cjson.{name}()}}");
        let default = eval(client, &read);
        let change =
            format!("local old = cjson.{name}() cjson.{name}(tonumber(old) and 3 or not old)");
        assert_ne!(eval(client, &format!("{change} {read}")), default);
        assert_eq!(eval(client, &read), default);
        assert_fails(client, &format!("{change} error('late')"), "late");
        assert_eq!(eval(client, &read), default);
        define(client, name, &change);
        assert!(client.call(["FCALL", name, "0"]).is_null());
        assert_eq!(eval(client, &read), default);
    }
}

#[test]
fn memory_that_a_script_keeps_alive_is_not_taken_from_the_next() {
    let server = Server::start("");
    let client = &mut server.client();
    client.run("SETRANGE large 70000000 x");
    assert_eq!(eval(client, "setfenv(1, {redis.call('get', 'large')}) return 1"), ":1");
    assert_eq!(eval(client, "return collectgarbage('count') < 1024"), ":1");
}

#[test]
fn arguments_for_coroutines_meet_the_memory_limit_like_any_others() {
    let server = Server::start("");
    let client = &mut server.client();
    // Lua makes room in a dead coroutine too, but does not touch that memory.
    for (make, resume) in [("create", "coroutine.resume"), ("wrap", "pcall")] {
        let script = format!(
            "collectgarbage('stop')
            local all = {{}}
            for i = 1, 4000 do all[i] = coroutine.{make}(function() end) {resume}(all[i]) end
            local function give(...) for i = 1, 4000 do {resume}(all[i], ...) end end
            give(unpack({{}}, 1, 7000))"
        );
        assert_fails(client, &script, "limit of 256 MiB of Lua memory");
    }
    let sum = "local f = coroutine.wrap(function(a, b) return a + coroutine.yield(b) end)";
    assert_eq!(eval(client, &format!("{sum} return {{f(1, 2), f(3)}}")), "*[:2, :4]");
    assert_fails(client, "coroutine.wrap(1)", "bad argument #1 to 'wrap'");
}

#[test]
fn source_that_nested_readers_have_given_counts_in_total() {
    const NEST: &str = "
        local piece = redis.call('get', 'large')
        local function nest(depth)
            local is_given = false
            load(function()
                if not is_given then is_given = true return piece end
                if depth > 1 then nest(depth - 1) end
                error('enough')
            end)
        end";
    let server = Server::start("");
    let client = &mut server.client();
    client.run("SETRANGE large 55000000 x");
    assert_eq!(eval(client, &format!("{NEST} nest(2) nest(2) return 1")), ":1");
    assert_fails(client, &format!("{NEST} nest(4)"), "limit of 256 MiB of Lua memory");
}

#[test]
fn a_weak_table_has_as_many_items_as_its_header_says() {
    // The collector's next step is due at once, and is a whole cycle.
    const WEAK: &str = "
        collectgarbage('setstepmul', 0) collectgarbage() collectgarbage('stop')
        local weak, pack = setmetatable({}, {__mode = 'v'}), cmsgpack.pack
        for i = 1, 500 do weak[-i] = {} end
        local map, set = {map = weak}, {set = weak}
        collectgarbage('restart')";
    let server = Server::start("");
    let client = &mut server.client();
    for (result, len) in [("map", 1000), ("set", 500)] {
        let reply = client.call(["EVAL", &format!("{WEAK} return {result}"), "0"]);
        assert!([0, len].contains(&reply.items().len()));
        assert_eq!(client.run("PING"), "+PONG");
    }
    let packed = format!("{WEAK} local packed = pack(weak) return type(cmsgpack.unpack(packed))");
    assert_eq!(eval(client, &packed), "table");
}

#[test]
fn a_script_that_wants_too_much_memory_is_ended_whatever_it_catches() {
    let server = Server::start("");
    let client = &mut server.client();
    client.run("SETRANGE large 50000000 x");
    for script in [
        "return ('x'):rep(2^31 - 1)",
        "local s = redis.call('get', 'large') while true do pcall(function() s = s .. s .. s .. s .. s .. s end) end",
        "return redis.pcall('mget', 'large', 'large', 'large', 'large', 'large', 'large')",
    ] {
        assert_fails(client, script, "limit of 256 MiB of Lua memory");
    }
    let call = "local s = redis.call('get', 'large') redis.call('del', s, s, s, s, s, s)";
    assert_fails(client, call, "limited to 256 MiB");
    assert_eq!(eval(client, "return collectgarbage('count') < 1024"), ":1");
}

#[test]
fn nesting_and_counts_beyond_the_limits_are_errors() {
    let server = Server::start("");
    let client = &mut server.client();
    for (script, complaint) in [
        ("local function f() ('a'):gsub('a', f) end f()", "C stack overflow"),
        ("local function f() assert(pcall(f)) end f()", "C stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "C stack overflow"),
        ("local function f() table.sort({1, 2}, f) end f()", "C stack overflow"),
        ("local function f() xpcall(error, f) error('out') end f()", "out"),
        ("assert(loadstring(('('):rep(1000)))", "too many syntax levels"),
        ("('a'):rep(1e5):find(('a?'):rep(1e5))", "pattern too complex"),
        ("unpack({}, 0, 2^31 - 1)", "too many results"),
        ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("local t = {} for i = 1, 1e5 do t[i] = t end return t", "limited to 256 MiB"),
        ("cjson.decode_max_depth(1e6) cjson.decode(('['):rep(1e5))", "nested"),
        ("local t = {} t[1] = t cjson.encode_max_depth(1e6) cjson.encode(t)", "nesting"),
        ("cmsgpack.unpack(('\\145'):rep(1e5))", "stack overflow"),
    ] {
        assert_fails(client, script, complaint);
    }
    assert_eq!(eval(client, "return #('a'):rep(1000):match(('a?'):rep(1000))"), ":1000");
    let deep = "local t = {} for i = 1, 1e5 do t = {t} end return t";
    client.send(shale_tests::encode(["EVAL", deep, "0"]));
    let expected = "*1\r\n".repeat(1000) + "-ERR reached lua stack limit\r\n";
    let mut reply = vec![0; expected.len()];
    std::io::Read::read_exact(&mut client.socket(), &mut reply).unwrap();
    assert_eq!(String::from_utf8_lossy(&reply), expected);
}

#[test]
fn every_function_survives_arguments_of_every_kind() {
    const ABUSE: &str = "
        local odd = {false, 0, -1, 0/0, 1e300, '', '%', 'get', {}, {{}, err = 1}, redis, cjson.null,
            function() end, coroutine.create(function() end)}
        local calls, pcall = 0, pcall
        for _, library in ipairs{_G, redis, string, table, math, coroutine} do
            for name, f in pairs(library) do
                if type(f) == 'function' and name ~= 'setfenv' and name ~= 'collectgarbage' then
                    pcall(f)
                    for a = 0, #odd do for b = 0, #odd do
                        pcall(f, odd[a], odd[b])
                        pcall(f, odd[a], odd[b], odd[(a + b) % #odd])
                        calls = calls + 2
                    end end
                end
            end
        end
        local many = {('x'):rep(7990):byte(1, -1)}
        for _, f in pairs(redis) do pcall(f, unpack(many)) end
        return calls > 30000 and select('#', pcall(unpack, many))";
    let server = Server::start("");
    assert_eq!(eval(&mut server.client(), ABUSE), ":7991");
}
