import assert from "node:assert/strict";
import { test } from "node:test";
import { db, fails, gives, ids, send } from "./client.js";

const loansOf = async (reader) => (await db.from("loans").select("id").eq("reader", reader)).data.length;

for (const get of [false, true]) {
  const call = (name, values, options) => db.rpc(name, values, { get, ...options });

  test(`${get ? "GET" : "POST"} passes arguments by name, and returns values, objects and lists`, async () => {
    await gives(call("add", { b: 2, a: 1 }), 3);
    await gives(call("add", { a: 1 }), 11);
    await gives(call("echo", { value: "eq.'a', \"b\" 木" }), "eq.'a', \"b\" 木");
    await gives(call("echo", { value: "ab", times: 2 }), "abab");
    await gives(call("total", { terms: [1, 2, 3] }), 6);
    await gives(call("up_to", { last: 3 }), [1, 2, 3]);
    await gives(call("up_to", { last: 0 }), []);
    await gives(call("halves", { whole: 5 }), { low: 2, high: 3 });
    await gives(call("titles"), [{ title: "Rivers" }, { title: "Roads" }]);
    await fails(call("add", { c: 1 }), 404, "PGRST202");
    await fails(call("twin", { value: 1 }), 300, "PGRST203");
  });

  test(`${get ? "GET" : "POST"} reads a function's rows like a table's`, async () => {
    const page = call("books_over", { least_pages: 0 }, { count: "exact" }).select("id, authors!inner(name)");
    const reply = await gives(
      page.eq("authors.id", 1).order("id", { ascending: false }).limit(1),
      [{ id: 2, authors: { name: "Ash" } }],
      206,
    );
    assert.equal(reply.count, 2);
    await gives(call("books_over", { least_pages: 200 }).select("id").like("title", "S*"), ids(3));
    await gives(call("books_over", { least_pages: 260 }).select("id").single(), { id: 3 });
    await gives(call("titles").csv(), "title\nRivers\nRoads");
  });
}

test("JSON, null and repeated arguments arrive as they were sent", async () => {
  await gives(db.rpc("wrap", { document: { a: [1, null] } }), [{ a: [1, null] }]);
  await gives(db.rpc("first_key", { b: 1, a: 2 }), "a");
  await gives(db.rpc("echo", { value: null }), null);
  assert.equal(await (await send("rpc/total?terms=1&terms=4")).json(), 5);
  assert.equal((await gives(db.rpc("books_over", { least_pages: 0 }, { head: true, count: "exact" }), null)).count, 3);
});

test("only a volatile function writes, and only by POST", async () => {
  await gives(db.rpc("lend", { who: "once" }), null, 204);
  await gives(db.rpc("lend_twice", { who: "twice" }).limit(0), []);
  await fails(db.rpc("lend", { who: "never" }, { get: true }), 405, "25006");
  await fails(db.rpc("lend_quietly", { who: "never" }), 405, "25006");
  await fails(db.rpc("lend_twice", { who: "never" }).single(), 406, "PGRST116");
  await fails(db.rpc("lend_twice", { who: "never" }).maxAffected(1), 400, "PGRST124");
  assert.deepEqual([await loansOf("once"), await loansOf("twice"), await loansOf("never")], [1, 2, 0]);
  assert.equal((await send("rpc/lend", { method: "DELETE" })).status, 405);
});

test("a function's error keeps its words, and may choose its status", async () => {
  const error = await fails(db.rpc("refuse", { state: "P0001" }), 400, "P0001");
  assert.deepEqual(error, { code: "P0001", message: "closed today", details: "a holiday", hint: "come tomorrow" });
  await fails(db.rpc("refuse", { state: "PT402" }), 402, "PT402");
});

test("an answer over 256 MB is refused", async () => {
  await fails(db.rpc("padding", { megabytes: 257 }), 400, "54000");
});
