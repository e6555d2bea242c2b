// The first argument is the package, of which two major versions are installed.

import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { openTransaction, render, serve } from "./serve.js";

const { default: postgres } = await import(process.argv[2]);

await serve(async (url, options) => {
  const pool = postgres(url, { max: 1, connection: options ? { options } : {}, onnotice: () => {} });
  await pool`SELECT 1`;
  let transaction;
  let started;
  let notified;
  const unsafe = (...query) => (transaction?.client ?? pool).unsafe(...query);
  const prepared = async (text, ...values) => render(await unsafe(text, values, { prepare: true, simple: false }));
  const copy_out = async (query) => {
    const rows = await text(await unsafe(`COPY (${query}) TO STDOUT`).readable());
    return rows.trimEnd().replaceAll("\n", ",");
  };
  const end = (commit) => {
    const ended = transaction.end(commit);
    transaction = undefined;
    return ended;
  };
  return {
    close: () => pool.end({ timeout: 0.1 }),
    query: async (text) => render(await unsafe(text)),
    bind: async (text, ...values) => render(await unsafe(text, values)),
    prepared,
    typed: (text) => prepared(text, 41, Buffer.from([0, 255]), null),
    enums: (text) => prepared(text, "glad", ["glad", "sad"]),
    async begin() {
      transaction = await openTransaction((body) => pool.begin(body));
    },
    commit: () => end(true),
    rollback: () => end(false),
    batch: (text, ...values) => Promise.all(values.map((value) => prepared(text, value))),
    async copy_in(table, ...rows) {
      const lines = Readable.from(rows.map((row) => `${row}\n`));
      await pipeline(lines, await unsafe(`COPY ${table} FROM STDIN`).writable());
    },
    // Version 3 can leave its socket paused after a COPY of more than 16 kB, on PostgreSQL itself too.
    ...(process.argv[2] === "postgres-3" ? {} : { copy_out }),
    start(text) {
      started = unsafe(text).execute();
    },
    cancel() {
      started.cancel();
      return started;
    },
    listen: (channel) =>
      new Promise((listening, failed) => {
        notified = new Promise((resolve) => pool.listen(channel, resolve).then(listening, failed));
      }),
    notification: () => notified,
  };
});
