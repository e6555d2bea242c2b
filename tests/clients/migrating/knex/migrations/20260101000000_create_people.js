export async function up(knex) {
  await knex.schema.createTable("people", (table) => {
    table.increments();
    table.string("name", 200).notNullable();
    table.string("status", 10).notNullable().defaultTo("a").checkIn(["a", "b"], "people_status");
  });
  await knex.schema.createTable("plans", (table) => {
    table.increments();
    table.string("code", 20).notNullable().unique();
    table.timestamp("created_at").notNullable();
  });
  await knex("plans").insert(["free", "pro"].map((code) => ({ code, created_at: new Date() })));
}

export async function down(knex) {
  await knex.schema.dropTable("plans").dropTable("people");
}
