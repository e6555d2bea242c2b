// Reads the requests of ../README.md, and calls the method of that name on a connection.

import { createInterface } from "node:readline";

const cell = (value) => (Array.isArray(value) ? `[${value.join(" ")}]` : (value ?? ""));

export const render = (rows) => rows.map((row) => Object.values(row).map(cell).join("|")).join(",");

// Runs a transaction whose API takes a callback, until `end(true)` commits it or `end(false)` rolls it back.
export function openTransaction(run) {
  const rollback = new Error("rollback");
  return new Promise((opened, failed) => {
    const finished = run(
      (client) =>
        new Promise((resolve, reject) => {
          const end = (commit) => {
            commit ? resolve() : reject(rollback);
            return finished.catch((error) => (commit ? Promise.reject(error) : undefined));
          };
          opened({ client, end });
        }),
    );
    finished.catch(failed);
  });
}

export async function serve(connect, sqlstate = (error) => error.code) {
  const connections = new Map();
  for await (const line of createInterface({ input: process.stdin })) {
    const [number, operation, ...values] = line.split("\t");
    try {
      if (operation === "connect") {
        connections.set(number, await connect(...values));
        console.log("ok\t");
      } else if (operation in connections.get(number)) {
        const answer = await connections.get(number)[operation](...values);
        console.log(`ok\t${typeof answer === "string" ? answer : ""}`);
      } else {
        console.log("unsupported");
      }
    } catch (error) {
      console.log(`error\t${sqlstate(error) ?? ""}\t${JSON.stringify(error.message)}`);
    }
  }
}
