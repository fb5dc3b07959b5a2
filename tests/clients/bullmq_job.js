// A BullMQ worker or producer for the server on the given port. Its scripts make up the names of
// most keys that they touch, and with the default prefix those have no hash tag.

import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const [port, role] = process.argv.slice(2);
const connection = { host: "127.0.0.1", port: Number(port) };

const tasks = {
  multiply: ({ data }) => data.a * data.b,
  total: async (job) => Object.values(await job.getChildrenValues()).reduce((a, b) => a + b),
  fail: ({ attemptsMade }) => Promise.reject(new Error(`attempt ${attemptsMade + 1}`)),
};

if (role === "worker") {
  // It would otherwise ask again every few seconds, and so find a job that failed to wake it.
  const options = { connection, drainDelay: 600 };
  new Worker("sums", async (job) => tasks[job.name](job), options).on("error", console.error);
} else {
  const queue = new Queue("sums", { connection });
  const events = new QueueEvents("sums", { connection, lastEventId: "0", blockingTimeout: 6e5 });
  const flows = new FlowProducer({ connection });

  const product = await queue.add("multiply", { a: 6, b: 7 });
  assert.equal(await product.waitUntilFinished(events), 42);

  const failure = await queue.add("fail", {}, { attempts: 2, backoff: 10 });
  await assert.rejects(failure.waitUntilFinished(events), /attempt 2/);

  const square = (n) => ({ name: "multiply", queueName: "sums", data: { a: n, b: n } });
  const children = [1, 2, 3].map(square);
  const flow = await flows.add({ name: "total", queueName: "sums", children });
  assert.equal(await flow.job.waitUntilFinished(events), 14);

  const counts = await queue.getJobCounts("completed", "failed", "active");
  assert.deepEqual(counts, { completed: 5, failed: 1, active: 0 });
  await Promise.all([queue, events, flows].map((it) => it.close()));
  console.log("ok");
}
