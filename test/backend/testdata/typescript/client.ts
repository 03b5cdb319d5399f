// Uses a gateway through the types that openapi-typescript generates from its OpenAPI file.
//
// Usage: API_KEY=KEY node client.js URL COMMAND
// The gateway has one agent, web-1. COMMAND is sent to it twice with one idempotency key.

import assert from "node:assert/strict";
import createClient from "openapi-fetch";
import type { components, paths } from "./api.js";

type Job = components["schemas"]["Job"];

const [baseUrl, command] = process.argv.slice(2);
const apiKey = process.env.API_KEY;
assert(baseUrl && command && apiKey, "usage: API_KEY=KEY node client.js URL COMMAND");
const api = createClient<paths>({ baseUrl, headers: { Authorization: `Bearer ${apiKey}` } });

async function must<T>(call: Promise<{ data?: T; error?: components["schemas"]["ErrorResponse"] }>): Promise<T> {
  const { data, error } = await call;
  assert(data !== undefined, error?.error.message);
  return data;
}

function wait(job: Job): Promise<Job> {
  return must(api.GET("/v1/jobs/{id}/wait", { params: { path: { id: job.id }, query: { timeout: "80s" } } }));
}

function enqueueOnce(text: string) {
  return api.POST("/v1/jobs", {
    params: { header: { "Idempotency-Key": "site-42" } },
    body: {
      server_id: "web-1",
      type: "SHELL",
      args: { command: `${text}; echo "$WORD"`, env: { WORD: "größe" } },
      metadata: { site: "42 & more", plan: "small" },
    },
  });
}

// Args reach the command, and a repeat with the same key gives the same job.
const job = await wait(await must(enqueueOnce(command)));
assert.equal(job.state, "JOB_STATE_SUCCEEDED");
assert.equal(job.result?.output, "größe\n");
assert.equal((await must(enqueueOnce(command))).id, job.id);
const conflict = await enqueueOnce("true");
assert.equal(conflict.error?.error.code, "ERR_CONFLICT");

// Args may be text, which is also how a custom command takes them.
const other = await must(
  api.POST("/v1/jobs", {
    body: { server_id: "web-1", type: "SHELL", args_json: JSON.stringify({ command: "true" }), metadata: { plan: "small" } },
  }),
);
assert.equal((await wait(other)).state, "JOB_STATE_SUCCEEDED");

async function jobsWith(metadata: Record<string, string>): Promise<string[]> {
  const query: paths["/v1/jobs"]["get"]["parameters"]["query"] = { metadata, states: ["JOB_STATE_SUCCEEDED", "JOB_STATE_FAILED"] };
  const page = await must(api.GET("/v1/jobs", { params: { query } }));
  return page.jobs.map(({ id }) => id).sort();
}
assert.deepEqual(await jobsWith({ plan: "small" }), [job.id, other.id].sort());
assert.deepEqual(await jobsWith({ plan: "small", site: "42 & more" }), [job.id]);
assert.deepEqual(await jobsWith({ site: "42" }), []);

const answer = await must(api.POST("/v1/query", { body: { all: true, sql: "SELECT 6 * 7 AS answer, NULL AS missing" } }));
assert.deepEqual(answer.columns, ["agent", "answer", "missing"]);
assert.deepEqual(answer.rows, [["web-1", 42, null]]);
assert.equal(answer.error, null);

const preview = await must(
  api.POST("/v1/batches/preview", { body: { batch: { all: true, type: "SHELL", args: { command: "true" } } } }),
);
assert.equal(preview.targets[0]?.name, "web-1");
const batch = await must(api.POST("/v1/batches", { body: { all: true, type: "PING" } }));
assert.equal(batch.counts.total, 1);

const events = await must(api.GET("/v1/events", { params: { query: { "filter.job_id": job.id, "filter.types": ["JOB_ENQUEUED"] } } }));
assert.equal(events.events.length, 1);

const stream = await must(api.GET("/v1/jobs/{id}/watch", { params: { path: { id: job.id } }, parseAs: "text" }));
assert.match(stream, /^event: output$/m);
