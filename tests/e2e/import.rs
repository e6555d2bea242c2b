use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn an_import_checks_the_whole_file_first_and_can_be_run_again() {
    let world = Setup::default().start().await;
    let save = |bytes: &[u8]| std::fs::write(world.home.path().join("list"), bytes).unwrap();
    save(b"slug,isolation,region\ngood\nbad slug\nGOOD\nfar,,mars\nodd,table\n");
    world.run("tenant import list").await.refused(&[
        "list:3: \"bad slug\"",
        "list:4: the slug \"good\" is in the list twice",
        "list:5",
        "list:6",
    ]);
    assert_eq!(world.json("tenant list").await, json!([]));

    save(b"Customers\r\nSlug;Name;Isolation\r\nAcme;Caf\xe9;schema\r\n;;\r\nglobex;;\r\n");
    let first = world.json("tenant import list").await;
    assert_eq!(
        [&first[0]["slug"], &first[0]["name"], &first[0]["isolation"], &first[1]["isolation"]],
        ["acme", "Café", "schema", "database"]
    );
    save(br#"[{"slug": "acme"}, {"slug": "globex"}, {"slug": "initech", "isolation": "schema"}]"#);
    let again = world.json("tenant import list").await;
    assert_eq!((&again[0], &again[1], &again[2]["status"]), (&first[0], &first[1], &json!("active")));

    save(b"slug,isolation\nacme,database\n");
    world.run("tenant import list").await.refused(&["list:2", "exists already"]);
    save(&vec![b'\n'; 6 << 20]);
    world.run("tenant import list").await.refused(&["5 MB"]);
}
