// What the generated types must allow and refuse. This file is compiled, and never run.

import type { Client } from "openapi-fetch";
import type { components, paths, webhooks } from "./api.js";

type Schemas = components["schemas"];

export const allowed: Schemas["EnqueueJobRequest"][] = [
  { server_id: "a", type: "PING" },
  { server_id: "a", type: "SITE_CREATE", args: { domain: "example.com", php_fpm: true, aliases: ["www.example.com"] } },
  { server_id: "a", type: "DOCKER_DEPLOY", args: { name: "app", image: "nginx", health: { port: 80 } } },
  { server_id: "a", type: "CACHE_CLEAR", args_json: JSON.stringify({ zone: "all" }) },
];

export const refused: Schemas["EnqueueJobRequest"][] = [
  // @ts-expect-error The server is required.
  { type: "PING" },
  // @ts-expect-error SHELL needs args.
  { server_id: "a", type: "SHELL" },
  // @ts-expect-error The type is misspelt.
  { server_id: "a", type: "SHEL", args: { command: "true" } },
  // @ts-expect-error There is no such policy.
  { server_id: "a", type: "DOCKER_DEPLOY", args: { name: "app", image: "nginx", pull: "sometimes" } },
];

export async function wrongCalls(api: Client<paths>): Promise<void> {
  // @ts-expect-error The command is text.
  await api.POST("/v1/jobs", { body: { server_id: "a", type: "SHELL", args: { command: 7 } } });
  // @ts-expect-error The field is misspelt.
  await api.POST("/v1/jobs", { body: { server_id: "a", type: "SHELL", args: { comand: "true" } } });
  // @ts-expect-error These are another command's args.
  await api.POST("/v1/batches", { body: { all: true, type: "SITE_CREATE", args: { command: "true" } } });
  // @ts-expect-error A preview has the same types.
  await api.POST("/v1/jobs/preview", { body: { job: { server_id: "a", type: "SHELL", args: {} } } });
  // @ts-expect-error A batch's preview has them too.
  await api.POST("/v1/batches/preview", { body: { batch: { all: true, type: "SHELL", args: {} } } });
  // @ts-expect-error A query needs its SQL.
  await api.POST("/v1/query", { body: { all: true } });
  // @ts-expect-error There is no such state.
  await api.GET("/v1/jobs", { params: { query: { states: ["DONE"] } } });
}

export function exitCode(job: Schemas["Job"]): number {
  // @ts-expect-error A job has no result until it has run.
  return job.result.exit_code;
}

type Delivery = webhooks["event"]["post"];

export function receive(headers: Delivery["parameters"]["header"], body: Delivery["requestBody"]["content"]["application/json"]): string[] {
  // A 64-bit number is a string.
  return body.type === "JOB_CONTRADICTED" ? [headers["Webhook-Id"], body.data.job_id, body.data.seq] : [];
}
