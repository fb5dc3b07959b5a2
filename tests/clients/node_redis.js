// Uses a server on the given port as an application would, with node-redis.

import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { BasicClientSideCache, WatchError, createClient, defineScript } from "redis";

const [port, RESP] = process.argv.slice(2).map(Number);
const scripts = {
  hit: defineScript({
    NUMBER_OF_KEYS: 1,
    SCRIPT: `local hits = redis.call('INCR', KEYS[1])
             if hits == 1 then redis.call('EXPIRE', KEYS[1], 100) end
             return hits`,
    parseCommand: (parser, key) => parser.pushKey(key),
  }),
};
const options = { url: `redis://127.0.0.1:${port}/2`, name: "app", RESP, scripts };
const connect = (more) => createClient({ ...options, ...more }).connect();
const [client, other] = await Promise.all([connect(), connect()]);

// Commands of one tick make a pipeline.
const names = Array.from({ length: 200 }, (_, n) => `key${n}`);
await Promise.all(names.map((name) => client.set(name, name, { EX: 100 })));
assert.deepEqual(await client.mGet(names), names);
await assert.rejects(client.incr("key0"), /not an integer/);

// Transactions
const ranking = client.multi().zAdd("ranks", { value: "ada", score: 1.5 }).incr("players");
const replies = await ranking.zRangeWithScores("ranks", 0, -1).exec();
assert.deepEqual(replies, [1, 1, [{ value: "ada", score: 1.5 }]]);
await client.watch("players");
await other.incr("players");
await assert.rejects(client.multi().set("players", "0").exec(), WatchError);

// Scripts and functions
assert.deepEqual([await client.hit("visitor"), await other.hit("visitor")], [1, 2]);
assert.ok((await client.ttl("visitor")) > 0);
const library = `#!lua name=shop
  redis.register_function('read', function(keys) return redis.call('MGET', unpack(keys)) end)`;
assert.equal(await client.functionLoad(library), "shop");
assert.deepEqual(await other.fCall("read", { keys: ["visitor", "key1"] }), ["2", "key1"]);

// Streams
const read = other.xRead({ key: "orders", id: "0" }, { BLOCK: 0 });
const order = await client.xAdd("orders", "*", { item: "tea" });
const [{ name, messages }] = await read;
assert.deepEqual([name, messages[0].id, messages[0].message.item], ["orders", order, "tea"]);

// Pub/sub, plain and sharded
const inbox = new EventEmitter();
const deliver = (message, channel) => inbox.emit(channel, message);
await other.subscribe("news", deliver);
await other.sSubscribe("scores", deliver);
const delivered = Promise.all([once(inbox, "news"), once(inbox, "scores")]);
assert.equal(await client.publish("news", "hello"), 1);
assert.equal(await client.sPublish("scores", "2:1"), 1);
assert.deepEqual(await delivered, [["hello"], ["2:1"]]);

// The client-side cache
if (RESP === 3) {
  const clientSideCache = new BasicClientSideCache();
  const cached = await connect({ clientSideCache });
  assert.deepEqual([await cached.get("key1"), await cached.get("key1")], ["key1", "key1"]);
  assert.equal(clientSideCache.stats().hitCount, 1);
  await client.set("key1", "changed");
  while ((await cached.get("key1")) !== "changed") await sleep(5);
  await cached.close();
}

await Promise.all([client.close(), other.close()]);
console.log("ok");
