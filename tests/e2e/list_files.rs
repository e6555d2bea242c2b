//! Lists of tenants and of people: faulty files, and the largest ones.

use reqwest::Method;
use serde_json::json;

use crate::harness::*;

async fn check(world: &World, noun: &str, name: &str, text: &str) -> Ran {
    std::fs::write(world.home.path().join(name), text).unwrap();
    world.run(&format!("{noun} import {name} --dry-run")).await
}

async fn slugs(world: &World, name: &str, text: &str) -> Vec<String> {
    let tenants = check(world, "tenant", name, text).await.ok().json();
    tenants.as_array().unwrap().iter().map(|tenant| crate::harness::text(&tenant["slug"])).collect()
}

#[tokio::test]
async fn a_stray_quote_is_refused_with_its_line_and_a_comment_is_passed_over() {
    let world = Setup::default().start().await;
    std::fs::write(world.home.path().join("open.csv"), "slug,labels\na,\"gold\nb,silver\nc,bronze\n").unwrap();
    world.run("tenant import open.csv").await.refused(&["open.csv:2", "never closed"]);
    assert_eq!(world.json("tenant list").await, json!([]));
    for (noun, text, words) in [
        ("tenant", "Title\nslug;labels\na;\"gold\nb;x\nc;\"y z\"\n", ["list.csv:3", "in line 5"]),
        ("tenant", "slug,name\na,\"Best\" Foods\n", ["list.csv:2", "after a closing quote"]),
        ("user", "email,roles\na@a.test,\nb@a.test,\"x\nc@a.test,\n", ["list.csv:3", "never closed"]),
    ] {
        check(&world, noun, "list.csv", text).await.refused(&words);
    }

    for (name, text) in [
        ("list.json", "// Our \"tenants\n[\"a\", \"b\"]"),
        ("list", "/* slug,\n name */ {\"tenants\": [\"a\", // first\n {\"slug\": \"b\", \"name\": \"// \\\" #\"}]}"),
        ("list.json", "# exported\n{\"slug\": \"a\"}\n{\"slug\": \"b\"}"),
        ("list.csv", "[Draft] \"tenants\nslug,name\na,6\" nails\nb,\"B, \"\"the\"\" firm\" \n"),
    ] {
        assert_eq!(slugs(&world, name, text).await, ["a", "b"], "{text}");
    }
    check(&world, "tenant", "list.json", "// none\n").await.refused(&["list.json", "is empty"]);
    for (text, line) in [("Tenants:\n[\"a\"]", "list.json:1"), ("/* a\n */\n[\"a\",]", "list.json:3")] {
        check(&world, "tenant", "list.json", text).await.refused(&[line, "is not valid JSON"]);
    }
}

#[tokio::test]
async fn the_largest_list_is_taken_and_one_more_row_or_byte_is_not() {
    let world = Setup::default().start().await;
    let rows = |count: usize| (0..count).map(|n| format!("tenant-{n},Tenant {n:070},a b\n")).collect::<String>();
    let mut largest = format!("{}slug,name,labels\n{}", "\n".repeat(49), rows(50_000));
    largest += &" ".repeat((5 << 20) - largest.len());
    assert_eq!(slugs(&world, "list.csv", &largest).await.len(), 50_000);
    for (text, words) in [
        (format!("{largest} "), "over 5 MB"),
        (format!("slug,name,labels\n{}", rows(50_001)), "more than 50000 rows"),
        (format!("{}slug\na\n", "\n".repeat(50)), "has no header"),
        (json!(vec!["a"; 50_001]).to_string(), "more than 50000 rows"),
    ] {
        check(&world, "tenant", "list", &text).await.refused(&[words]);
    }
    let too_many = world.admin(Method::POST, "/v1/import-checks").json(&vec![json!({ "slug": "a" }); 50_001]);
    assert_eq!(Reply::to(too_many).await.refusal(), (422, "too_many"));

    // Each has a fault, which is found sooner than a user is added.
    let people = |count: usize| format!("email,name\n{}", format!("nobody,{}\n", "N".repeat(250)).repeat(count));
    check(&world, "user", "list", &people(20_000)).await.refused(&["list:2", "and 19950 more"]);
    check(&world, "user", "list", &people(20_001)).await.refused(&["at most 20000 rows"]);
}
