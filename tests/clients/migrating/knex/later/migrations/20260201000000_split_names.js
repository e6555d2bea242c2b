const PARTS = ["first_name", "last_name"];

export async function up(knex) {
  await knex.schema.alterTable("people", (table) => {
    for (const part of PARTS) table.string(part, 200);
  });
  for (const { id, name } of await knex("people").orderBy("id")) {
    const [first, ...rest] = name.split(" ");
    if (rest.length === 0) throw new Error(`cannot split ${name}`);
    await knex("people")
      .where({ id })
      .update({ first_name: first, last_name: rest.join(" ") });
  }
  await knex.schema.alterTable("people", (table) => {
    for (const part of PARTS) table.dropNullable(part);
    table.dropColumn("name");
  });
}

export async function down(knex) {
  await knex.schema.alterTable("people", (table) => table.string("name", 200));
  await knex("people").update({ name: knex.raw("first_name || ' ' || last_name") });
  await knex.schema.alterTable("people", (table) => {
    table.dropNullable("name");
    table.dropColumns(...PARTS);
  });
}
