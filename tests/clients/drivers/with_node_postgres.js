// The argument `pipeline` turns that mode on.

import { once } from "node:events";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import pg from "pg";
import copy from "pg-copy-streams";
import { render, serve } from "./serve.js";

const pipelined = process.argv[2] === "pipeline";
// Its own `cancel` uses a property that it has deprecated.
process.noDeprecation = true;

await serve(async (connectionString, options) => {
  const client = new pg.Client({ connectionString, options, pipeline: pipelined });
  client.on("error", (error) => console.error(error.message));
  await client.connect();
  const names = new Map();
  const run = async (query) => render((await client.query(query)).rows);
  let started;
  let outcome;
  let notified;
  const onlyInAPipeline = {
    batch: (text, ...values) => Promise.all(values.map((value) => run({ text, values: [value] }))),
  };
  const onlyOneAtATime = {
    copy_in: (table, ...rows) =>
      pipeline(Readable.from(rows.map((row) => `${row}\n`)), client.query(copy.from(`COPY ${table} FROM STDIN`))),
    async copy_out(query) {
      const rows = await text(client.query(copy.to(`COPY (${query}) TO STDOUT`)));
      return rows.trimEnd().replaceAll("\n", ",");
    },
    start(text) {
      outcome = new Promise((resolve) => {
        started = client.query(new pg.Query(text, resolve));
      });
    },
    async cancel() {
      new pg.Client({ connectionString }).cancel(client, started);
      const error = await outcome;
      if (error) throw error;
    },
  };
  return {
    close: () => client.end(),
    query: run,
    bind: (text, ...values) => run({ text, values }),
    prepared(text, ...values) {
      names.set(text, names.get(text) ?? `s${names.size}`);
      return run({ name: names.get(text), text, values });
    },
    typed: (text) => run({ text, values: [41, Buffer.from([0, 255]), null] }),
    enums: (text) => run({ text, values: ["glad", ["glad", "sad"]] }),
    begin: () => run("BEGIN"),
    commit: () => run("COMMIT"),
    rollback: () => run("ROLLBACK"),
    ...(pipelined ? onlyInAPipeline : onlyOneAtATime),
    listen(channel) {
      notified = once(client, "notification");
      return run(`LISTEN ${channel}`);
    },
    notification: async () => (await notified)[0].payload,
  };
});
