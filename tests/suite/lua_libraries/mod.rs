//! bit, cjson, cmsgpack and struct, beside those of a real Redis.

mod inputs;

use inputs::Inputs;
use shale_tests::{Client, Server, Value};

/// `show` spells out any values exactly. `json` may be configured without affecting other scripts.
const PRELUDE: &str = "local json = cjson.new()
local function show(...)
    local parts = {}
    for at = 1, select('#', ...) do
        local value = select(at, ...)
        if type(value) == 'table' then
            local items = {}
            for key, item in pairs(value) do items[#items + 1] = show(key, item) end
            table.sort(items)
            parts[at] = '{' .. table.concat(items, ';') .. '}'
        elseif type(value) == 'number' then
            parts[at] = string.format('%.17g', value)
        elseif type(value) == 'string' then
            parts[at] = '<' .. value:gsub('[^ -~]', function(it) return '#' .. it:byte() end) .. '>'
        else
            parts[at] = value == cjson.null and 'null' or tostring(value)
        end
    end
    return table.concat(parts, ',')
end";

/// For each call, whether it succeeded, and its results or its error.
fn outcomes(client: &mut Client, calls: &[String]) -> Vec<Value> {
    let protect = |call| format!("show(pcall(function() return {call} end)),\n");
    let script = format!("{PRELUDE} return {{{}}}", calls.iter().map(protect).collect::<String>());
    client.call(["EVAL", &script, "0"]).items().into()
}

fn compare(batches: impl IntoIterator<Item = Vec<String>>) -> Vec<Value> {
    let (shale, redis) = (Server::start(""), Server::redis());
    let (mut clients, mut all) = ([shale.client(), redis.client()], Vec::new());
    for calls in batches {
        let [ours, theirs] = clients.each_mut().map(|client| outcomes(client, &calls));
        for (at, call) in calls.iter().enumerate() {
            assert_eq!(ours[at], theirs[at], "{call}");
        }
        all.extend(ours);
    }
    all
}

fn compare_random(call: fn(&mut Inputs) -> String) {
    let mut inputs = Inputs(fastrand::Rng::with_seed(1));
    let all = compare((0..50).map(|_| (0..100).map(|_| call(&mut inputs)).collect()));
    let successes = all.iter().filter(|it| it.bytes().starts_with(b"true")).count();
    assert!((all.len() / 4..all.len()).contains(&successes), "{successes}");
}

#[test]
fn bit_answers_as_in_redis() {
    compare_random(Inputs::bit);
}

#[test]
fn cjson_answers_as_in_redis() {
    compare_random(Inputs::cjson);
}

#[test]
fn cmsgpack_answers_as_in_redis() {
    compare_random(Inputs::cmsgpack);
}

#[test]
fn struct_answers_as_in_redis() {
    compare_random(Inputs::structs);
}

const CYCLE: &str = "(function() local it = {} it[1] = it return it end)()";

#[test]
fn deep_and_long_values_answer_as_in_redis() {
    let calls = [
        "json.encode(json.decode(('['):rep(1000) .. (']'):rep(1000)))",
        "json.encode(json.decode(('{\"a\":'):rep(1000) .. 1 .. ('}'):rep(1000)))",
        "json.decode(('['):rep(1001))",
        "json.encode(CYCLE)",
        "cmsgpack.pack(CYCLE)",
        "cmsgpack.pack(cmsgpack.unpack(('\\145'):rep(3900) .. '\\1'))",
        "cmsgpack.unpack(('\\1'):rep(9000))",
        "cmsgpack.unpack('\\221\\255\\255\\255\\255')",
        "struct.unpack(('b'):rep(9000), ('x'):rep(9000))",
        "redis.sha1hex(json.encode(json.decode('[' .. ('\"a\\\\n\",'):rep(70000) .. '1]')))",
        "redis.sha1hex(json.decode('\"' .. ('\\\\u20ac'):rep(70000) .. '\"'))",
        "redis.sha1hex(cmsgpack.pack(json.decode('[' .. ('1,'):rep(70000) .. '1]'), ('x'):rep(70000)))",
        "#cmsgpack.unpack(cmsgpack.pack(('x'):rep(70000)))",
        "json.encode({[1700000000000] = 1})",
        "pcall(bit.band, {})",
        "json:decode()",
        "cjson._NAME, cjson._VERSION, cmsgpack._NAME, cmsgpack._VERSION",
    ];
    compare([calls.map(|call| call.replace("CYCLE", CYCLE)).into()]);
}

#[test]
fn nesting_and_output_end_at_a_limit_whatever_the_settings() {
    let server = Server::start("--maxmemory 16mb");
    let mut client = server.client();
    let cases = [
        ("json.decode_max_depth(1e9), json.decode(('['):rep(1e6))", "too many nested data"),
        ("json.encode_max_depth(1e9), json.encode(CYCLE)", "excessive nesting"),
        ("cmsgpack.unpack(('\\145'):rep(1e6))", "stack overflow"),
        ("cmsgpack.unpack(('\\129'):rep(1e6))", "stack overflow"),
        ("bit.tohex(255, -2^31)", "<000000FF>"),
    ];
    let calls = cases.map(|(call, _)| call.replace("CYCLE", CYCLE));
    for (outcome, (call, wanted)) in outcomes(&mut client, &calls).iter().zip(cases) {
        assert!(outcome.to_string().contains(wanted), "{call}: {outcome:?}");
    }
    let doubling = "local it = ('x'):rep(1e5) for _ = 1, 8 do it = {it, it, it, it, it, it} end
        return cmsgpack.pack(it)";
    let reply = client.call(["EVAL", doubling, "0"]).to_string();
    assert!(reply.starts_with('-') && reply.contains("memory"), "{reply:.200}");
    assert_eq!(client.call(["EVAL", "return cjson.encode({1})", "0"]), "[1]");
}
