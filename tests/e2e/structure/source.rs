//! The workspace's crates, and their files as tokens.

use std::{fs, path::Path, process::Command};

use proc_macro2::{TokenStream, TokenTree};
use serde_json::Value;

use crate::harness::{files_in, text};

pub struct Crate {
    pub name: String,
    /// From the top of the workspace.
    pub folder: String,
    /// Without those of its tests and its build script.
    pub dependencies: Vec<String>,
}

pub struct File {
    /// From the top of the workspace.
    pub path: String,
    pub text: String,
    /// Without what is marked `#[cfg(test)]`.
    pub tokens: Vec<Token>,
}

/// Words and strings come with their line.
#[derive(Clone, PartialEq)]
pub enum Token {
    Word(String, usize),
    Text(String, usize),
    /// A number, or any other literal that is no string.
    Literal(String),
    Mark(char),
    Group(Vec<Token>),
    Braces(Vec<Token>),
}

fn top() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// All but the examples and the tests.
pub fn crates() -> Vec<Crate> {
    let arguments = ["metadata", "--no-deps", "--offline", "--format-version=1"];
    let output = Command::new(env!("CARGO")).args(arguments).current_dir(top()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let metadata: Value = serde_json::from_slice(&output.stdout).unwrap();
    let read = |package: &Value| {
        let manifest = text(&package["manifest_path"]);
        let folder = Path::new(&manifest).parent().unwrap().strip_prefix(text(&metadata["workspace_root"])).unwrap();
        let dependencies = package["dependencies"].as_array().unwrap().iter().filter(|other| other["kind"].is_null());
        let dependencies = dependencies.map(|other| text(&other["name"])).collect();
        Crate { name: text(&package["name"]), folder: folder.display().to_string(), dependencies }
    };
    let crates = metadata["packages"].as_array().unwrap().iter().map(read);
    crates.filter(|found| !found.folder.starts_with("examples") && !found.folder.starts_with("tests")).collect()
}

impl Crate {
    /// Without those called `tests.rs`.
    pub fn files(&self) -> Vec<File> {
        let paths = files_in(&top().join(&self.folder).join("src"));
        assert!(!paths.is_empty(), "{} has no src", self.folder);
        let read = |path: &Path| {
            File::new(path.strip_prefix(top()).unwrap().to_str().unwrap(), &fs::read_to_string(path).unwrap())
        };
        let paths = paths.iter().filter(|path| path.extension() == Some("rs".as_ref()) && !path.ends_with("tests.rs"));
        paths.map(|path| read(path)).collect()
    }
}

impl File {
    pub fn new(path: &str, text: &str) -> Self {
        let stream = text.parse().unwrap_or_else(|error| panic!("{path}: {error}"));
        Self { path: path.into(), text: text.into(), tokens: tokens(stream) }
    }
}

fn tokens(stream: TokenStream) -> Vec<Token> {
    let convert = |tree: TokenTree| match tree {
        TokenTree::Ident(word) => Token::Word(word.to_string(), word.span().start().line),
        TokenTree::Punct(mark) => Token::Mark(mark.as_char()),
        TokenTree::Literal(literal) => match syn::Lit::new(literal.clone()) {
            syn::Lit::Str(string) => Token::Text(string.value(), literal.span().start().line),
            _ => Token::Literal(literal.to_string()),
        },
        TokenTree::Group(group) => match group.delimiter() {
            proc_macro2::Delimiter::Brace => Token::Braces(tokens(group.stream())),
            _ => Token::Group(tokens(group.stream())),
        },
    };
    let mut tokens: Vec<_> = stream.into_iter().map(convert).collect();
    while let Some(start) = tokens.windows(2).position(is_cfg_test) {
        let end = tokens[start..].iter().position(|token| matches!(token, Token::Braces(_) | Token::Mark(';' | ',')));
        tokens.drain(start..end.map_or(tokens.len(), |end| start + end + 1));
    }
    tokens
}

fn is_cfg_test(tokens: &[Token]) -> bool {
    matches!(tokens, [Token::Mark('#'), Token::Group(attribute)]
        if matches!(&attribute[..], [cfg, condition]
            if cfg.is("cfg") && matches!(condition.inner(), [test] if test.is("test"))))
}

impl Token {
    pub fn is(&self, word: &str) -> bool {
        matches!(self, Self::Word(own, _) if own == word)
    }

    /// What stands between its brackets, if it has any.
    pub fn inner(&self) -> &[Self] {
        if let Self::Group(inner) | Self::Braces(inner) = self { inner } else { &[] }
    }
}

/// Each `macro_rules!` at any depth: the tokens before it, its name and its rules.
pub fn macros(tokens: &[Token]) -> Vec<(&[Token], &str, &[Token])> {
    let at = |index: usize| match &tokens[index..] {
        [keyword, Token::Mark('!'), Token::Word(name, _), rules, ..] if keyword.is("macro_rules") => {
            vec![(&tokens[..index], name.as_str(), rules.inner())]
        }
        rest => macros(rest[0].inner()),
    };
    (0..tokens.len()).flat_map(at).collect()
}
