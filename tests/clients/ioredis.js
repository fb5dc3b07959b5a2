// Uses a server on the given port as an application would, with ioredis.

import assert from "node:assert/strict";
import { once } from "node:events";
import { Redis } from "ioredis";

const [port, protocol] = process.argv.slice(2).map(Number);
const client = new Redis({ host: "127.0.0.1", port, protocol, db: 2, connectionName: "app" });
const other = client.duplicate();
const results = async (batch) => (await batch.exec()).map(([error, result]) => error ?? result);

// Pipelines
const names = Array.from({ length: 200 }, (_, n) => `key${n}`);
const writes = client.pipeline(names.map((name) => ["set", name, name]));
assert.deepEqual((await results(writes.mget(names))).at(-1), names);
const found = await client.scanStream({ match: "key*" }).toArray();
assert.deepEqual(new Set(found.flat()), new Set(names));
await assert.rejects(client.incr("key0"), /not an integer/);

// Transactions
const signUp = client.multi().hset("user", { name: "Ada" }).incr("users").hgetall("user");
assert.deepEqual(await results(signUp), [1, 1, { name: "Ada" }]);
await client.watch("users");
await other.incr("users");
assert.equal(await client.multi().set("users", 0).exec(), null);

// A script as a command: its text is sent the first time, and its digest from then on.
client.defineCommand("transfer", {
  numberOfKeys: 2,
  lua: "return {redis.call('DECRBY', KEYS[1], ARGV[1]), redis.call('INCRBY', KEYS[2], ARGV[1])}",
});
assert.deepEqual(await client.transfer("ada", "bob", 5), [-5, 5]);
assert.deepEqual(await results(client.multi().transfer("bob", "ada", 2)), [[3, -3]]);

// Streams
await client.xgroup("CREATE", "orders", "packers", "$", "MKSTREAM");
const read = other.xreadgroup("GROUP", "packers", "ada", "BLOCK", 0, "STREAMS", "orders", ">");
const order = await client.xadd("orders", "*", "item", "tea");
assert.deepEqual(await read, [["orders", [[order, ["item", "tea"]]]]]);
assert.equal(await client.xack("orders", "packers", order), 1);

// Pub/sub
assert.equal(await other.subscribe("news"), 1);
assert.equal(await other.psubscribe("sport.*"), 2);
const messages = Promise.all([once(other, "message"), once(other, "pmessage")]);
assert.equal(await client.publish("news", "hello"), 1);
assert.equal(await client.publish("sport.golf", "fore"), 1);
assert.deepEqual(await messages, [
  ["news", "hello"],
  ["sport.*", "sport.golf", "fore"],
]);

await Promise.all([client.quit(), other.quit()]);
console.log("ok");
