//! What the fuzzer runs.

use crate::{
    login::Startup,
    message::{Bind, fields, messages},
    sql::{self, Argument, Effects},
    statement::{Shape, Statement},
};

/// Reads `input` with each of the gateway's parsers. It panics only where one of them is at fault.
pub fn check_input(input: &[u8]) {
    for backslashes in [false, true] {
        let mut end = 0;
        for statement in sql::statements(input, backslashes) {
            assert!(end <= statement.range.start && !statement.range.is_empty(), "statements overlap");
            end = statement.range.end;
        }
        assert!(end <= input.len());
        let blanked = sql::blank_public(input, backslashes);
        assert!(blanked.iter().zip(input).all(|(new, old)| new == old || *new == b' ') && blanked.len() == input.len());
    }
    sql::read_function(input, &mut Effects::default());
    let _ = Startup::read(input);
    for (tag, body) in messages(input).chain([(b'T', input)]) {
        if let Some(statement) = Statement::read(true, body, false, None) {
            assert_eq!(statement.text_bytes + 3 + statement.types().count() * 4, body.len());
        }
        if let Some(bind) = Bind::read(body) {
            let _ = (bind.fill(&Argument::Parameter(2)), bind.result_formats());
        }
        Shape::default().learn(tag, body);
        assert!(fields(body).count() <= body.len());
    }
}
