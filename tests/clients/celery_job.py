"""A Celery worker or producer, with the server on the given port as broker and result backend."""

import sys

from celery import Celery, chord

port, role = sys.argv[1:]
app = Celery("shop", broker=f"redis://127.0.0.1:{port}/0", backend=f"redis://127.0.0.1:{port}/1")
# The worker would otherwise ask again each second, and so find a job that failed to wake it.
app.conf.broker_transport_options = {"polling_interval": 600}


@app.task
def multiply(a, b):
    return a * b


@app.task
def total(numbers):
    return sum(numbers)


if role == "worker":
    app.worker_main(["worker", "--pool=solo", "--without-mingle", "--loglevel=info"])
else:
    assert multiply.delay(6, 7).get() == 42
    assert chord(multiply.s(n, n) for n in range(4))(total.s()).get() == 14
    failure = multiply.delay(None, None)
    assert isinstance(failure.get(propagate=False), TypeError) and failure.failed()
    print("ok")
