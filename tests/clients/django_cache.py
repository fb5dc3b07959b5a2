"""Django's cache backend, and the sessions that it stores, on the given port."""

import sys

from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

settings.configure(
    SECRET_KEY="for this test",
    CACHES={
        "default": {
            "BACKEND": "django.core.cache.backends.redis.RedisCache",
            "LOCATION": f"redis://127.0.0.1:{sys.argv[1]}/1",
        }
    },
)

cache.set("user", {"name": "Ada"}, timeout=100)
assert not cache.add("user", "another")
assert cache.get("user") == {"name": "Ada"}
assert cache.touch("user", timeout=None) and not cache.touch("nobody")
assert cache.incr_version("user") == 2
assert cache.get("user") is None and cache.has_key("user", version=2)

assert cache.get_or_set("visits", 1) == 1
assert cache.incr("visits", 10) == 11
cache.set("visits", 0, timeout=0)
assert not cache.has_key("visits")

pages = {f"page{n}": f"<p>{n}</p>" for n in range(100)}
cache.set_many(pages, timeout=100)
assert cache.get_many([*pages, "absent"]) == pages
cache.delete_many(list(pages)[1:])
assert cache.get_many(pages) == {"page0": "<p>0</p>"}

session = SessionStore()
session["cart"] = ["tea"]
session.save()
assert SessionStore(session.session_key)["cart"] == ["tea"]
cache.clear()
assert "cart" not in SessionStore(session.session_key)

print("ok")
