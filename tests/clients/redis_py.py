"""Uses a server on the given port as an application would, with redis-py."""

import sys

import redis

for options in ({}, {"protocol": 2}, {"protocol": 3}):
    client = redis.Redis("127.0.0.1", int(sys.argv[1]), db=2, client_name="app", **options)
    assert client.flushall()
    assert client.set("greeting", b"\x00hello", ex=100, nx=True)
    assert client.getex("greeting", persist=True) == b"\x00hello"
    assert client.ttl("greeting") == -1
    assert client.mset({f"key{n}": n for n in range(500)})
    assert len(set(client.scan_iter("key*"))) == 500

    pipeline = client.pipeline(transaction=False)
    pipeline.incr("key1").incrbyfloat("key2", 0.5).rename("key3", "moved").mget("moved", "key3")
    assert pipeline.execute() == [2, 2.5, True, [b"3", None]]

    transaction = client.pipeline()
    transaction.hset("user", mapping={"name": "Ada"}).hgetall("user").rpush("jobs", 1, 2)
    transaction.zadd("ranks", {"a": 1.5}).zscore("ranks", "a").delete("user", "jobs", "ranks")
    assert transaction.execute() == [1, {b"name": b"Ada"}, 2, 1, 1.5, 3]

    transaction.watch("key1")
    client.incr("key1")
    transaction.multi()
    try:
        transaction.set("key1", 0).execute()
        raise AssertionError("a watched key changed unnoticed")
    except redis.WatchError:
        assert client.get("key1") == b"3"

    assert client.info()["db2"]["keys"] == 501
    assert client.config_get("databases") == {"databases": "16"}
    assert client.command()["mset"]["step_count"] == 2
    try:
        client.incr("greeting")
        raise AssertionError("a word was incremented")
    except redis.ResponseError as error:
        assert "not an integer" in str(error)

print("ok")
