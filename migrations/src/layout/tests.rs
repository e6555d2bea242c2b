use super::*;

pub(crate) fn folder(files: &[(&str, &str)]) -> Result<Folder, Vec<Finding>> {
    let file = |(path, text): &(&str, &str)| File {
        path: path.to_string(),
        text: Some(text.to_string()),
        unreadable_line: None,
    };
    Folder::recognise(files.iter().map(file).collect())
}

fn named(paths: &[&str]) -> Result<Folder, Vec<Finding>> {
    folder(&paths.iter().map(|path| (*path, "SELECT 1;")).collect::<Vec<_>>())
}

fn order(paths: &[&str]) -> Vec<String> {
    named(paths).unwrap().sources.into_iter().map(|source| source.key).collect()
}

#[test]
fn versions_are_ordered_by_value_and_repeatables_come_last() {
    let paths = ["R__a.sql", "V10__a.sql", "old/V1.10__a.sql", "V1_9__a.SQL", "V01.0__a.sql", "V2__a.sql", "U2__a.sql"];
    assert_eq!(order(&paths), ["1", "1.9", "1.10", "2", "10", "R__a"]);
}

#[test]
fn a_u_file_runs_for_refinery_where_it_undoes_nothing() {
    assert_eq!(order(&["V1__a.sql", "U2__b.sql"]), ["1", "2"]);
}

#[test]
fn a_baseline_runs_only_where_nothing_else_gives_its_schema() {
    assert_eq!(order(&["baseline.sql", "V1__a.sql", "schema.sql"]), ["baseline", "1"]);
    assert_eq!(order(&["B5__all.sql", "V6__a.sql"]), ["5", "6"]);
    assert_eq!(order(&["V1__a.sql", "B1.5__all.sql", "V2__a.sql"]), ["1", "2"]);
}

#[test]
fn a_name_that_nearly_fits_is_refused_and_any_other_is_left_out() {
    for near in [
        "V3_x.sql",
        "v3__x.sql",
        "V3.sql",
        "V__x.sql",
        "3__x.sql",
        "V3a__x.sql",
        "R_x.sql",
        "V_3__x.sql",
        "V01__twin.sql",
    ] {
        let problems = named(&["V1__a.sql", near]).unwrap_err();
        assert!(problems[0].to_string().contains(near), "{problems:?}");
    }
    for other in ["seed.sql", "views.sql", "README.md", "V2__b.sql.orig", "b2b_notes.sql"] {
        assert_eq!(named(&["V1__a.sql", other]).unwrap().warnings[0].file, other);
    }
}

#[test]
fn a_down_section_is_blanked_and_lines_keep_their_numbers() {
    let text = "-- migrate:up\nSELECT 1\n-- migrate:down\nDROP TABLE t;\n-- migrate:up transaction:false\nSELECT 2;\n--migrate:down\nx";
    let source = &folder(&[("1_a.sql", text)]).unwrap().sources[0];
    assert_eq!((source.sql.as_str(), source.no_transaction), (";\nSELECT 1\n\n\n;\nSELECT 2;", true));
}
