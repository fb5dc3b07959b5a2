"""An RQ worker or producer for the server on the given port."""

import sys

from redis import Redis
from rq import Queue, Worker

port, role = sys.argv[1:]
connection = Redis("127.0.0.1", int(port), socket_timeout=None)
urgent, usual = (
    Queue(name, connection=connection, default_timeout=30) for name in ("urgent", "usual")
)

if role == "worker":
    Worker([urgent, usual], connection=connection).work()
else:
    product = usual.enqueue("operator.mul", 6, 7)
    failure = urgent.enqueue("operator.truediv", 1, 0, depends_on=product)
    # Each of these waits on the stream of a job's results.
    assert product.latest_result(timeout=600).return_value == 42
    assert "ZeroDivisionError" in failure.latest_result(timeout=600).exc_string
    assert usual.finished_job_registry.get_job_ids() == [product.id]
    assert urgent.failed_job_registry.get_job_ids() == [failure.id]
    assert Worker.count(connection=connection) == 1
    print("ok")
