"""pymemcache, alone and as Django's cache, on the memcached port that follows Redis's."""

import sys

from django.conf import settings
from django.core.cache import cache
from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError, MemcacheServerError

address = f"127.0.0.1:{sys.argv[2]}"


def fails(error, action):
    try:
        action()
    except error:
        return True
    return False


# Its writes have noreply unless told otherwise, and its serializer relies on flags.
client = Client(address, serde=serde.compressed_serde)
values = {"bytes": bytes(range(256)), "text": "é" * 5000, "number": 7, "object": {"a": [1]}}
assert client.set_many(values, expire=100) == []
assert client.get_many([*values, "absent"]) == values

assert not client.add("text", "another", noreply=False)
assert not client.replace("absent", "x", noreply=False)
client.set("word", "b")
client.append("word", "c")
client.prepend("word", "a")
assert client.get("word") == "abc"

assert client.incr("number", 5) == 12 and client.decr("number", 100) == 0
assert client.get("number") == 0 and client.incr("absent", 1) is None
assert fails(MemcacheClientError, lambda: client.incr("word", 1))

value, token = client.gets("object")
assert client.gets_many(["object", "word"])["object"] == (value, token)
assert client.cas("object", [2], token) is True
assert client.cas("object", [3], token) is False
assert client.cas("absent", [4], token) is None
assert client.get("object") == [2]

assert client.touch("word", -1, noreply=False) and client.get("word") is None
assert client.delete("bytes", noreply=False) and not client.delete("bytes", noreply=False)
plain = Client(address, default_noreply=False)
assert fails(MemcacheServerError, lambda: plain.set("huge", bytes(2 << 20)))
assert plain.version().startswith(b"1.")
assert plain.stats()[b"curr_items"] == 3
assert plain.stats("settings")[b"item_size_max"] == 1 << 20
assert plain.flush_all() and client.get("text") is None
client.quit()

backend = "django.core.cache.backends.memcached.PyMemcacheCache"
settings.configure(CACHES={"default": {"BACKEND": backend, "LOCATION": address}})
cache.set("user", {"name": "Ada"}, timeout=40 * 86400)
assert cache.get("user") == {"name": "Ada"}
assert cache.get_or_set("visits", 1) == 1 and cache.incr("visits", 10) == 11
cache.set("visits", 0, timeout=0)
assert not cache.has_key("visits")

print("ok")
