//! Roles, types and backup policies from a file.

use serde_json::{Value, json};

use crate::harness::*;

const FILE: &str = r#"
[roles.Accountant]
patterns = ["invoices.*", "*.View"]
code = "ACC"

[roles."Yard hand"]
patterns = ["stock.edit"]
code = "YRD"

[types.sawmill]
features = ["stock.*"]

[backups]
cron = "30 1 * * *"
keep_daily = 14

[tenant_backups.acme]
keep-monthly = 24
"#;

async fn apply(world: &World, text: impl AsRef<[u8]>, flags: &str) -> Ran {
    std::fs::write(world.home.path().join("platform.toml"), text).unwrap();
    world.run(&format!("apply platform.toml {flags}")).await
}

fn changes(ran: Ran) -> Vec<String> {
    let describe = |change: &Value| ["action", "kind", "name"].map(|field| text(&change[field])).join(" ");
    ran.ok().json()["changes"].as_array().unwrap().iter().map(describe).collect()
}

async fn state(world: &World) -> Value {
    let mut all = Vec::new();
    for command in [
        "role list",
        "type list",
        "backup schedule",
        "backup schedule --tenant acme",
        "backup schedule --tenant globex",
    ] {
        let mut answer = world.json(command).await;
        answer.get_mut("nextAt").map(Value::take);
        all.push(answer);
    }
    all.into()
}

#[tokio::test]
async fn a_file_is_planned_applied_once_and_pruned_only_when_asked() {
    let world = Setup::default().with_tenants().await;
    world
        .script(
            "role set Old a.*\ntype set old a.*\nbackup schedule --keep-weekly 9\nbackup schedule off --tenant globex",
        )
        .await;
    let before = state(&world).await;
    let plan = [
        "add role Accountant",
        "add role Yard hand",
        "add type sawmill",
        "change backups fleet",
        "add tenant-backups acme",
    ];
    assert_eq!(changes(apply(&world, FILE, "--dry-run").await), plan);
    let printed = Ran::of(world.command().args(["apply", "platform.toml", "--dry-run"])).await.ok().stdout;
    assert!(printed.contains("keepDaily: 7 -> 14") && printed.contains("5 changes planned"), "{printed}");
    assert_eq!(state(&world).await, before);

    assert_eq!(changes(apply(&world, FILE, "").await), plan);
    let after = state(&world).await;
    assert_eq!(json!([after[0][0]["patterns"], after[0][0]["code"]]), json!([["*.view", "invoices.*"], "ACC"]));
    assert_eq!(
        after[1],
        json!([{ "name": "old", "features": ["a.*"] }, { "name": "sawmill", "features": ["stock.*"] }])
    );
    let policy = |policy: &Value| json!(["cron", "keepDaily", "keepWeekly", "keepMonthly"].map(|field| &policy[field]));
    assert_eq!(
        [policy(&after[2]), policy(&after[3])],
        [json!(["30 1 * * *", 14, 9, 6]), json!(["30 1 * * *", 14, 9, 24])]
    );
    assert!(world.json("audit").await.to_string().contains("role:Accountant"));
    let saved = format!(
        "\u{feff}{}",
        FILE.replace('\n', "\r\n").replace("roles.", "Roles.").replace("Accountant", "ACCOUNTANT")
    );
    let saved: Vec<_> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(changes(apply(&world, saved, "").await), [""; 0]);
    let swapped = FILE.replace("ACC", "?").replace("YRD", "ACC").replace('?', "YRD");
    assert_eq!(changes(apply(&world, swapped, "").await), ["change role Accountant", "change role Yard hand"]);
    apply(&world, FILE, "").await.ok();

    apply(&world, FILE, "--prune").await.refused(&["remove role Old", "--yes"]);
    assert_eq!(changes(apply(&world, "# nothing", "--prune --yes").await), [""; 0]);
    assert_eq!(state(&world).await, after);
    let pruned = [
        "remove role Old",
        "remove type old",
        "change backups fleet",
        "change tenant-backups acme",
        "remove tenant-backups globex",
    ];
    assert_eq!(changes(apply(&world, FILE, "--prune --yes").await), pruned);
    assert_eq!(changes(apply(&world, FILE, "--prune").await), [""; 0]);
    let last = state(&world).await;
    assert_eq!((&last[0][1]["name"], policy(&last[4])), (&json!("Viewer"), json!(["30 1 * * *", 14, 4, 6])));
}

#[tokio::test]
async fn a_file_with_any_fault_changes_nothing() {
    let world = Setup::default().with_tenants().await;
    world.user("clerk@acme.test").await;
    world.script("role set Clerk a.* --code CLK\nmember set acme clerk@acme.test --role clerk").await;
    let before = state(&world).await;
    let cases: [(&str, &str, &str, &[&str]); 10] = [
        ("stock.edit", "st*ck.edit", "", &["platform.toml:7:"]),
        ("features", "feature", "", &[":11:", "mean features?"]),
        ("features = [\"stock.*\"]", "", "", &[":10:", "add features"]),
        ("[types.sawmill]", "[[types.sawmill]]", "", &[":10:", "single [brackets]"]),
        ("\"Yard hand\"", "accountant", "", &[":6:", "line 2"]),
        ("* * *\"\nkeep_daily = 14", "\"\nkeep_daily = -1", "", &[":14:", "five fields", ":15:", "whole number"]),
        ("YRD", "clk", "", &[":6:", "Clerk", "code"]),
        ("backups.acme", "backups.nobody", "", &[":17:", "no tenant"]),
        ("= 24", "= ", "", &[":18:", "is not TOML"]),
        ("", "", "--prune --yes", &["a member of acme has the role Clerk"]),
    ];
    for (right, wrong, flags, words) in cases {
        apply(&world, FILE.replacen(right, wrong, 1), flags).await.refused(words);
    }
    world.run("apply absent.toml").await.refused(&["absent.toml", "cannot be read"]);
    assert_eq!(state(&world).await, before);
}
