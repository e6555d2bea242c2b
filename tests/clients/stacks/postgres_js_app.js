import express from "express";
import postgres from "postgres";

const sql = postgres(process.env.DATABASE_URL);

const asCaller = (request, work) =>
  sql.begin(async (sql) => {
    const token = request.get("Authorization")?.replace("Bearer ", "") ?? "";
    await sql`SELECT set_config('tenantry.token', ${token}, true)`;
    return work(sql);
  });

const app = express();

app.get("/notes", async (request, response) => {
  const notes = await asCaller(request, (sql) => sql`SELECT body FROM private_notes ORDER BY id`);
  response.json(notes.map((note) => note.body));
});

app.post("/notes", express.text({ type: () => true }), async (request, response) => {
  await asCaller(request, (sql) => sql`INSERT INTO private_notes (body) VALUES (${request.body})`);
  response.end();
});

app.listen(process.env.PORT, "127.0.0.1");
