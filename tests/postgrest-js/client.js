// The client under test, for the tenant that `tests/e2e/postgrest_js.rs` has given `schema.sql`.

import assert from "node:assert/strict";
import { PostgrestClient } from "@supabase/postgrest-js";

const { REST_URL, REST_TOKEN } = process.env;
assert.ok(REST_URL && REST_TOKEN, "run this suite with `cargo test postgrest_js`, which starts its server");

const authorization = `Bearer ${REST_TOKEN}`;

export const db = new PostgrestClient(REST_URL, { headers: { authorization }, retry: false });

/** For the parts of the protocol that the client does not use. */
export function send(path, { headers, ...request } = {}) {
  return fetch(`${REST_URL}/${path}`, { ...request, headers: { authorization, ...headers } });
}

export async function gives(request, data, status = 200) {
  const reply = await request;
  assert.deepEqual({ error: reply.error, status: reply.status, data: reply.data }, { error: null, status, data });
  return reply;
}

export async function fails(request, status, code) {
  const reply = await request;
  assert.deepEqual([reply.status, reply.error?.code], [status, code], JSON.stringify(reply));
  assert.deepEqual(Object.keys(reply.error).sort(), ["code", "details", "hint", "message"]);
  return reply.error;
}

export const ids = (...numbers) => numbers.map((id) => ({ id }));
