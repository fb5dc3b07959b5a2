"""redis-py's RedisCluster, against a cluster of four nodes."""

import sys

from redis.cluster import RedisCluster

LIBRARY = "#!lua name=lib\nredis.register_function('own', function(keys) return keys[1] end)"


def check(cluster):
    assert len(cluster.get_primaries()) == 4
    assert cluster.flushall()
    keys = {f"key:{n}".encode() for n in range(100)}
    pipeline = cluster.pipeline()
    for key in keys:
        pipeline.set(key, key)
    assert all(pipeline.execute())
    assert set(cluster.mget_nonatomic(list(keys))) == keys
    assert sorted(cluster.scan_iter(count=5)) == sorted(keys)
    assert sorted(cluster.keys(target_nodes=RedisCluster.PRIMARIES)) == sorted(keys)
    assert cluster.dbsize(target_nodes=RedisCluster.PRIMARIES) == len(keys)
    assert cluster.cluster_countkeysinslot(cluster.keyslot("key:1")) == 1
    assert len(cluster.cluster_shards()) == len(cluster.cluster_nodes()) == 4
    assert cluster.delete(*keys) == len(keys)

    with cluster.pipeline(transaction=True) as transaction:
        assert transaction.incr("{user}a").incr("{user}b").execute() == [1, 1]
    sha = cluster.script_load("return redis.call('INCR', KEYS[1])")
    assert [cluster.evalsha(sha, 1, key) for key in "abc"] == [1, 1, 1]
    cluster.function_load(LIBRARY)
    assert cluster.fcall("own", 1, "a") == b"a"
    cluster.function_delete("lib")

    with cluster.pubsub() as listener:
        listener.subscribe("news")
        assert listener.get_message(timeout=60)["type"] == "subscribe"
        cluster.publish("news", "hello")
        assert listener.get_message(timeout=60)["data"] == b"hello"
    assert cluster.flushall()


for protocol in (2, 3):
    check(RedisCluster("127.0.0.1", int(sys.argv[1]), protocol=protocol))
print("ok")
