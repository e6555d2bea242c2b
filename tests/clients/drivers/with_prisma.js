import { createHash } from "node:crypto";
import { PrismaPg } from "@prisma/adapter-pg";
import { PrismaClient } from "@prisma/client";
import { openTransaction, render, serve } from "./serve.js";

const statementNameGenerator = ({ sql }) => createHash("sha1").update(sql).digest("hex");

await serve(
  async (connectionString, options) => {
    const pool = { connectionString, options, max: 1, idleTimeoutMillis: 0 };
    const prisma = new PrismaClient({ adapter: new PrismaPg(pool, { statementNameGenerator }) });
    let transaction;
    const client = () => transaction?.client ?? prisma;
    const run = async (sql, ...values) => render(await client().$queryRawUnsafe(sql, ...values));
    const end = (commit) => {
      const ended = transaction.end(commit);
      transaction = undefined;
      return ended;
    };
    await run("SELECT 1");
    return {
      close: () => prisma.$disconnect(),
      query: run,
      bind: run,
      prepared: run,
      typed: (sql) => run(sql, 41, Buffer.from([0, 255]), null),
      async enums() {
        const data = { mood: "glad", moods: ["glad", "sad"] };
        return render([await client().feeling.create({ data, select: { mood: true, moods: true } })]);
      },
      async begin() {
        const patience = { maxWait: 60_000, timeout: 60_000 };
        transaction = await openTransaction((body) => prisma.$transaction(body, patience));
      },
      commit: () => end(true),
      rollback: () => end(false),
      batch(sql, ...values) {
        const statements = values.map((value) => client().$executeRawUnsafe(sql, value));
        return transaction ? Promise.all(statements) : prisma.$transaction(statements);
      },
    };
  },
  (error) => error.meta?.driverAdapterError?.cause?.originalCode ?? error.cause?.originalCode,
);
