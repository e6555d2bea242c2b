import { PrismaPg } from "@prisma/adapter-pg";
import { PrismaClient } from "@prisma/client";
import express from "express";

const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: process.env.DATABASE_URL }) });

const inTenant = (request, work) =>
  prisma.$transaction(async (db) => {
    await db.$executeRaw`SELECT set_config('tenantry.tenant', ${request.get("X-Tenant-Id")}, true)`;
    return work(db);
  });

const app = express();

app.get("/notes", async (request, response) => {
  const notes = await inTenant(request, (db) => db.note.findMany({ orderBy: { id: "asc" } }));
  response.json(notes.map((note) => note.body));
});

app.post("/notes", express.text({ type: () => true }), async (request, response) => {
  await inTenant(request, (db) => db.note.create({ data: { body: request.body } }));
  response.end();
});

app.listen(process.env.PORT, "127.0.0.1");
