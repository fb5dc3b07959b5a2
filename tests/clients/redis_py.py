"""Uses a server on the given port as an application would, with redis-py."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import redis
from redis.cache import CacheConfig

PORT, PROTOCOL = map(int, sys.argv[1:])


def connect(**options):
    return redis.Redis("127.0.0.1", PORT, db=2, client_name="app", protocol=PROTOCOL, **options)


def wait_until(condition):
    """The test that runs this program has the time limit."""
    while not condition():
        time.sleep(0.005)


def strings_and_pipelines(client):
    assert client.set("greeting", b"\x00hello", ex=100, nx=True)
    assert client.getex("greeting", persist=True) == b"\x00hello"
    assert client.ttl("greeting") == -1
    assert client.mset({f"key{n}": n for n in range(500)})
    assert len(set(client.scan_iter("key*"))) == 500

    pipeline = client.pipeline(transaction=False)
    pipeline.incr("key1").incrbyfloat("key2", 0.5).rename("key3", "moved").mget("moved", "key3")
    assert pipeline.execute() == [2, 2.5, True, [b"3", None]]

    assert client.info()["db2"]["keys"] == 501
    assert client.config_get("databases") == {"databases": "16"}
    assert client.command()["mset"]["step_count"] == 2
    try:
        client.incr("greeting")
        raise AssertionError("a word was incremented")
    except redis.ResponseError as error:
        assert "not an integer" in str(error)


def transactions(client):
    transaction = client.pipeline()
    transaction.hset("user", mapping={"name": "Ada"}).hgetall("user").rpush("jobs", 1, 2)
    transaction.zadd("ranks", {"a": 1.5}).zscore("ranks", "a").delete("user", "jobs", "ranks")
    assert transaction.execute() == [1, {b"name": b"Ada"}, 2, 1, 1.5, 3]

    transaction.watch("stock")
    client.incr("stock")
    transaction.multi()
    try:
        transaction.set("stock", 0).execute()
        raise AssertionError("a watched key changed unnoticed")
    except redis.WatchError:
        assert client.get("stock") == b"1"


def scripts(client):
    total = client.register_script("""
        local sum = 0
        for _, name in ipairs(redis.call('SMEMBERS', KEYS[1])) do
            sum = sum + redis.call('GET', ARGV[1] .. name)
        end
        return sum
    """)
    client.sadd("cart", *range(10))
    client.mset({f"price:{n}": n for n in range(10)})
    assert total(["cart"], ["price:"]) == 45
    # The library loads a script again when the server has forgotten it.
    assert client.script_flush()
    assert total(["cart"], ["price:"]) == 45


def locks(client):
    with client.lock("report", timeout=100) as lock:
        assert not client.lock("report").acquire(blocking=False)
        assert lock.extend(1000) and client.ttl("report") > 100
        assert lock.reacquire() and client.ttl("report") <= 100
    assert not lock.locked()

    def add_one(_):
        with client.lock("guard", sleep=0.001):
            client.set("count", int(client.get("count") or 0) + 1)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(add_one, range(40)))
    assert client.get("count") == b"40"


def publish_and_subscribe(client):
    with client.pubsub() as subscriber:
        subscriber.subscribe("news")
        subscriber.psubscribe("sport.*")
        messages = ((it["type"], it["channel"], it["data"]) for it in subscriber.listen())
        assert next(messages) == ("subscribe", b"news", 1)
        assert next(messages) == ("psubscribe", b"sport.*", 2)
        assert client.pubsub_numsub("news") == [(b"news", 1)]
        assert [client.publish(to, "hello") for to in ("news", "other", "sport.golf")] == [1, 0, 1]
        assert next(messages) == ("message", b"news", b"hello")
        assert next(messages) == ("pmessage", b"sport.golf", b"hello")


def blocking_pops(client):
    def push():
        wait_until(lambda: client.info("clients")["blocked_clients"] == 1)
        client.lpush("low", "job")

    threading.Thread(target=push).start()
    assert tuple(connect(socket_timeout=None).brpop(["high", "low"])) == (b"low", b"job")
    assert client.brpop(["high", "low"], timeout=0.01) is None


def streams(client):
    assert client.xgroup_create("orders", "packers", mkstream=True)
    order = client.xadd("orders", {"item": "tea"})
    assert client.xreadgroup("packers", "ada", {"orders": ">"})
    assert client.xpending("orders", "packers")["consumers"] == [{"name": b"ada", "pending": 1}]
    assert client.xautoclaim("orders", "packers", "bob", 0)[1] == [(order, {b"item": b"tea"})]
    assert client.xack("orders", "packers", order) == 1
    assert client.xinfo_groups("orders")[0]["pending"] == 0


def client_side_cache(client):
    # redis-py turns its cache down for a server that calls itself older than 7.4, Redis 7.2 too.
    redis.connection.CacheProxyConnection.MIN_ALLOWED_VERSION = "7.0.0"
    cached = connect(cache_config=CacheConfig())
    client.set("colour", "red")
    assert cached.get("colour") == b"red"
    hits = client.info("stats")["keyspace_hits"]
    assert cached.get("colour") == b"red"
    assert client.info("stats")["keyspace_hits"] == hits, "the second read reached the server"
    client.set("colour", "blue")
    wait_until(lambda: cached.get("colour") == b"blue")


uses = [strings_and_pipelines, transactions, scripts, locks]
uses += [publish_and_subscribe, blocking_pops, streams]
if PROTOCOL == 3:
    uses.append(client_side_cache)
with connect() as client:
    for use in uses:
        print(use.__name__, flush=True)
        assert client.flushall()
        use(client)
print("ok")
