//! squawk's parser, for the statements whose words alone do not tell what they are.

use std::{
    io,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

use squawk_syntax::{Parse, SourceFile, SyntaxKind, SyntaxNode};
use tenantry_tenant_schema::sql::statements;

pub(crate) const MAX_PARSED_BYTES: usize = 256 << 10;
/// The parser recurses once for each level of nesting. Only the part of a stack that is used costs memory.
const STACK_PER_BYTE: usize = 16 << 10;
/// A statement with so few tokens cannot nest deeply enough to overflow any thread's stack.
const SHALLOW_TOKENS: usize = 40;

/// `None` if the text is too long, or the parser gives up. Fails if the system has no thread to spare.
pub(crate) fn parse<T: Send>(sql: &str, read: impl FnOnce(&Parse<SourceFile>) -> T + Send) -> io::Result<Option<T>> {
    if sql.len() > MAX_PARSED_BYTES {
        return Ok(None);
    }
    let run = || read(&SourceFile::parse(sql));
    // A dump has thousands of short statements, and a thread for each would cost more than parsing it.
    if statements(sql).map(|statement| statement.positions().end).sum::<usize>() <= SHALLOW_TOKENS {
        return Ok(catch_unwind(AssertUnwindSafe(run)).ok());
    }
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size((sql.len() * STACK_PER_BYTE).clamp(2 << 20, 512 << 20));
        Ok(thread.spawn_scoped(scope, run)?.join().ok())
    })
}

/// As [`parse`], and also `None` for a syntax error.
pub(crate) fn tree<T: Send>(sql: &str, read: impl FnOnce(&SyntaxNode) -> Option<T> + Send) -> Option<T> {
    let read = parse(sql, |parsed| parsed.errors().is_empty().then(|| read(&parsed.syntax_node()))?);
    // Without the parser, this server would treat the statement differently than other servers do.
    read.expect("a thread for the parser")?
}

pub(crate) fn find(node: &SyntaxNode, kind: SyntaxKind) -> Option<SyntaxNode> {
    node.descendants().find(|node| node.kind() == kind)
}

pub(crate) fn range(node: &SyntaxNode) -> Range<usize> {
    node.text_range().into()
}
