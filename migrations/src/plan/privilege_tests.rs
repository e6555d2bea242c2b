use crate::{PlanOptions, Release, layout::tests::folder, plan};

fn release(files: &[&str]) -> Result<Release, String> {
    let names: Vec<_> = (1..=files.len()).map(|number| format!("V{number}__a.sql")).collect();
    let files: Vec<_> = names.iter().map(String::as_str).zip(files.iter().copied()).collect();
    plan(folder(&files).unwrap(), &[], &Release::default(), &PlanOptions::default())
        .map_err(|problems| problems[0].to_string())
}

const OBJECTS: &str = "CREATE TABLE t (a int, b int); CREATE FUNCTION f(n integer DEFAULT 1, OUT m text) RETURN 'a';";

fn denied(files: &[&str]) -> String {
    let release = release(&[&[OBJECTS], files].concat()).unwrap();
    release.narrowing().denied_rules().losses().collect::<Vec<_>>().join("; ")
}

#[test]
fn the_login_holds_what_the_applications_role_holds() {
    let revoke = "REVOKE ALL ON FUNCTION f(int4) FROM PUBLIC;";
    let writer = "GRANT ALL ON ALL TABLES IN SCHEMA public TO web;";
    let cases: [(&[&str], &str); 18] = [
        (&[revoke], "EXECUTE on f"),
        (&[revoke, "SAVEPOINT a; GRANT EXECUTE ON FUNCTION f TO PUBLIC; ROLLBACK TO A"], "EXECUTE on f"),
        (&["SAVEPOINT a; REVOKE DELETE ON t FROM PUBLIC; SAVEPOINT b; ROLLBACK TO SAVEPOINT a"], ""),
        (&["SAVEPOINT a; REVOKE DELETE ON t FROM PUBLIC; SAVEPOINT a; DROP TABLE t; ROLLBACK TO a"], "DELETE on t"),
        (&["SAVEPOINT a; REVOKE DELETE ON t FROM PUBLIC; SAVEPOINT a; RELEASE a; ROLLBACK TO a"], ""),
        (&["GRANT EXECUTE ON FUNCTION f TO web", revoke], ""),
        (&[revoke, "GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA public TO web"], ""),
        (&[revoke, "GRANT EXECUTE ON FUNCTION f TO service_role, postgres"], "EXECUTE on f"),
        (&[revoke, "GRANT EXECUTE ON FUNCTION f TO cron", writer], "EXECUTE on f"),
        (&[writer, "GRANT SELECT ON t TO reports; REVOKE ALL ON t FROM reports, PUBLIC"], ""),
        (&[writer, "GRANT SELECT ON t TO reports; REVOKE SELECT, DELETE ON t FROM web"], "SELECT, DELETE on t"),
        (&["REVOKE ALL ON t FROM anon; REVOKE DELETE ON t FROM authenticated"], "DELETE on t"),
        (&["REVOKE SELECT ON t FROM web; GRANT SELECT (a) ON t TO web"], "SELECT on t but for some columns"),
        (&[revoke, "ALTER FUNCTION f RENAME TO g"], "EXECUTE on g"),
        (&[revoke, "DROP FUNCTION f(int); CREATE OR REPLACE FUNCTION f(int) RETURNS int RETURN 1"], ""),
        (
            &["ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC", "CREATE PROCEDURE p() AS ''"],
            "EXECUTE on p",
        ),
        (
            &["DO $$ BEGIN IF to_regrole('web') IS NOT NULL THEN REVOKE DELETE ON t FROM web; END IF; END $$"],
            "DELETE on t",
        ),
        (&["ALTER TABLE t OWNER TO o; REVOKE ALL ON t FROM PUBLIC; REVOKE ALL ON t FROM o; GRANT ALL ON t TO o"], ""),
    ];
    for (files, expected) in cases {
        assert_eq!(denied(files), expected, "{files:?}");
    }
}

#[test]
fn a_revoke_that_would_take_a_guess_is_refused_until_the_folder_names_its_role() {
    let two_writers = "GRANT ALL ON t TO web, worker;\nREVOKE DELETE ON t FROM web;";
    assert!(release(&[OBJECTS, two_writers]).unwrap_err().starts_with("V2__a.sql:2: of the roles web, worker"));
    assert_eq!(denied(&[two_writers, "-- tenantry: application-role web"]), "DELETE on t");
    assert_eq!(denied(&[two_writers, "-- tenantry: application-role web, worker"]), "");
}

#[test]
fn grants_that_narrow_nothing_leave_a_release_cloneable() {
    let preamble =
        "REVOKE ALL ON SCHEMA public FROM PUBLIC; GRANT ALL ON SCHEMA public TO PUBLIC; GRANT SELECT ON t TO r";
    assert!(release(&[OBJECTS, preamble]).unwrap().is_cloneable());
    assert!(!release(&[OBJECTS, "REVOKE DELETE ON t FROM PUBLIC"]).unwrap().is_cloneable());
}
