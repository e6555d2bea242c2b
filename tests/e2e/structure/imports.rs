//! No circle runs between the files and folders directly under a crate's `src`.
//!
//! What `lib.rs` or `main.rs` defines itself belongs to no module.

use std::collections::{BTreeMap, VecDeque};

use super::{
    assert_none,
    source::{File, Token, Token::*, crates, macros},
};

/// A path in a `use`, in code or in a macro's arguments.
#[derive(Default)]
struct Mention {
    segments: Vec<String>,
    alias: Option<String>,
    /// The module that it stands in.
    scope: Vec<String>,
    line: usize,
    is_use: bool,
    is_macro: bool,
}

fn mentions(mut tokens: &[Token], scope: &[String], prefix: &[String], in_use: bool, found: &mut Vec<Mention>) {
    let mut is_use = in_use;
    while let [first, rest @ ..] = tokens {
        tokens = rest;
        match (first, rest) {
            (_, [Word(name, _), Braces(body), rest @ ..]) if first.is("mod") => {
                mentions(body, &[scope, std::slice::from_ref(name)].concat(), &[], false, found);
                tokens = rest;
            }
            _ if first.is("use") => is_use = true,
            (Mark(';'), _) => is_use = false,
            (Mark('*'), _) if in_use => {
                let segments = [prefix, &["*".into()]].concat();
                found.push(Mention { segments, scope: scope.into(), is_use, ..Mention::default() });
            }
            // As in `#[serde(with = "crate::time")]`.
            (Text(path, line), _) if path.starts_with("crate::") || path.starts_with("super::") => {
                let segments = path.split("::").map(Into::into).collect();
                found.push(Mention { segments, scope: scope.into(), line: *line, ..Mention::default() });
            }
            (Word(word, line), _) => {
                let mut segments = [prefix, std::slice::from_ref(word)].concat();
                while let [Mark(':'), Mark(':'), Word(next, _), rest @ ..] = tokens {
                    segments.push(next.clone());
                    tokens = rest;
                }
                let mut alias = None;
                match tokens {
                    [Mark(':'), Mark(':'), Braces(tree), rest @ ..] => {
                        mentions(tree, scope, &segments, true, found);
                        tokens = rest;
                        continue;
                    }
                    [Mark(':'), Mark(':'), Mark('*'), rest @ ..] => {
                        segments.push("*".into());
                        tokens = rest;
                    }
                    [keyword, Word(name, _), rest @ ..] if is_use && keyword.is("as") => {
                        alias = Some(name.clone());
                        tokens = rest;
                    }
                    _ => {}
                }
                let is_macro = matches!(tokens, [Mark('!'), Group(_) | Braces(_), ..]);
                found.push(Mention { segments, alias, scope: scope.into(), line: *line, is_use, is_macro });
            }
            _ => mentions(first.inner(), scope, prefix, is_use, found),
        }
    }
}

impl Mention {
    /// From the crate's root, if it starts with `crate` or `super`, or stands in the root.
    fn absolute(&self) -> Option<Vec<String>> {
        let segments: Vec<_> = self.segments.iter().filter(|segment| *segment != "self").cloned().collect();
        let up = segments.iter().take_while(|segment| *segment == "super").count();
        match segments.first()?.as_str() {
            "crate" => Some(segments[1..].into()),
            _ if up == 0 && !self.scope.is_empty() => None,
            _ => Some([&self.scope[..self.scope.len().saturating_sub(up)], &segments[up..]].concat()),
        }
    }

    /// The name that it brings in, if it is in a `use`.
    fn name(&self) -> Option<&String> {
        self.alias.as_ref().or(self.segments.iter().rfind(|segment| *segment != "self")).filter(|_| self.is_use)
    }
}

struct Module<'a> {
    file: &'a File,
    /// Empty for the root.
    path: Vec<String>,
    mentions: Vec<Mention>,
}

impl<'a> Module<'a> {
    fn of(file: &'a File) -> Self {
        let name = file.path.split_once("src/").unwrap().1.trim_end_matches(".rs").trim_end_matches("/mod");
        let path: Vec<_> = name.split('/').filter(|_| name != "lib" && name != "main").map(Into::into).collect();
        let mut found = Vec::new();
        mentions(&file.tokens, &path, &[], false, &mut found);
        Self { file, path, mentions: found }
    }

    /// What it defines or imports, which a `*` may hand on.
    fn public_names(&self) -> impl Iterator<Item = &String> {
        let items = self.file.tokens.split(|token| matches!(token, Mark(';') | Braces(_)));
        let kinds = ["const", "enum", "fn", "mod", "static", "struct", "trait", "type"];
        let is_kind = move |token: &Token| kinds.iter().any(|kind| token.is(kind));
        let defined = items.filter(|item| item.iter().any(|token| token.is("pub"))).filter_map(move |item| {
            item.windows(2).find_map(|pair| match &pair[1] {
                Word(name, _) if is_kind(&pair[0]) && !is_kind(&pair[1]) => Some(name),
                _ => None,
            })
        });
        defined.chain(self.mentions.iter().filter(|used| used.absolute().is_none()).filter_map(Mention::name))
    }
}

/// For each name in the crate's root, the module that it belongs to. A macro's name ends in `!`.
fn owners(modules: &[Module]) -> BTreeMap<String, String> {
    let mut owners = BTreeMap::new();
    for module in modules {
        let Some(top) = module.path.first() else { continue };
        owners.insert(top.clone(), top.clone());
        for (before, name, _) in macros(&module.file.tokens) {
            let mut attributes = before.iter().rev().take_while(|token| matches!(token, Mark('#') | Group(_)));
            if attributes.any(|attribute| attribute.inner().first().is_some_and(|word| word.is("macro_export"))) {
                owners.insert(format!("{name}!"), top.clone());
            }
        }
    }
    for used in modules.iter().filter(|module| module.path.is_empty()).flat_map(|root| &root.mentions) {
        let (Some(name), Some(path)) = (used.name(), used.absolute()) else { continue };
        let Some(owner) = path.first().and_then(|first| owners.get(first)).cloned() else { continue };
        let within = modules.iter().filter(|module| module.path.starts_with(&path[..path.len() - 1]));
        let names = if name == "*" { within.flat_map(Module::public_names).collect() } else { vec![name] };
        for name in names.into_iter().filter(|name| *name != "*") {
            owners.entry([&used.scope, std::slice::from_ref(name)].concat().join("::")).or_insert(owner.clone());
        }
    }
    owners
}

/// Which module uses which, with one place where it does.
fn edges(files: &[File]) -> BTreeMap<(String, String), String> {
    let modules: Vec<_> = files.iter().map(Module::of).collect();
    let owners = owners(&modules);
    let mut edges = BTreeMap::new();
    for module in &modules {
        let Some(from) = module.path.first() else { continue };
        let sees_root = module.mentions.iter().any(|mention| mention.absolute().is_some_and(|path| path == ["*"]));
        for mention in &module.mentions {
            let first = &mention.segments[0];
            // A word in lower case that stands alone may be a variable.
            let is_item = mention.segments.len() > 1 || first.starts_with(char::is_uppercase);
            let names = match mention.absolute().as_deref() {
                Some([first, second, ..]) => vec![first.clone(), format!("{first}::{second}")],
                Some([only]) if mention.is_macro => vec![format!("{only}!")],
                Some([only]) => vec![only.clone(), format!("{only}!")],
                None if mention.is_macro && mention.segments.len() == 1 => vec![format!("{first}!")],
                None if sees_root && is_item => vec![first.clone()],
                _ => continue,
            };
            if let Some(to) = names.iter().find_map(|name| owners.get(name)).filter(|to| *to != from) {
                let place = format!("{}:{}: {}", module.file.path, mention.line, mention.segments.join("::"));
                edges.entry((from.clone(), to.clone())).or_insert(place);
            }
        }
    }
    edges
}

/// The shortest circle through each module that is on one.
fn circles(files: &[File]) -> Vec<String> {
    let edges = edges(files);
    let shortest = |start: &str| {
        let mut reached = Vec::new();
        let mut ways = VecDeque::from([(start, Vec::new())]);
        while let Some((end, way)) = ways.pop_front() {
            for ((from, to), place) in edges.iter().filter(|((from, _), _)| from == end) {
                let mut way = [way.clone(), vec![format!("  {from} -> {to}, at {place}")]].concat();
                if to == start {
                    let first = (0..way.len()).min_by_key(|index| &way[*index])?;
                    way.rotate_left(first);
                    return Some(format!("a circle of imports:\n{}", way.join("\n")));
                } else if !reached.contains(&to) {
                    reached.push(to);
                    ways.push_back((to, way));
                }
            }
        }
        None
    };
    let mut circles: Vec<_> = edges.keys().filter_map(|(start, _)| shortest(start)).collect();
    circles.sort();
    circles.dedup();
    circles
}

#[test]
fn no_circle_runs_between_the_modules_of_a_crate() {
    assert_none(&crates().iter().flat_map(|found| circles(&found.files())).collect::<Vec<_>>());
}

#[test]
fn a_circle_is_found_however_its_paths_are_written() {
    let root = "pub use a::{One as Renamed, inner::*}; pub mod internal { pub use crate::a::Hidden; }";
    let a = "use crate::b; #[macro_export] macro_rules! exported { () => {} }";
    let count = |b: &str| {
        let files = [("lib", root), ("a/mod", a), ("a/inner", "pub const fn two() {}"), ("b", b)];
        circles(&files.map(|(name, text)| File::new(&format!("src/{name}.rs"), text))).len()
    };
    for b in [
        "use crate::{b::Own, {a::{self}}};",
        "fn f() { println!(\"{}\", super::a::ONE) }",
        "mod inner { use super::super::Renamed; }",
        "use crate::*; struct S(Renamed);",
        "use crate::two;",
        "use crate::internal::Hidden;",
        "fn f() { exported!() }",
        "macro_rules! own { () => { $crate::exported!() } }",
    ] {
        assert_eq!(count(b), 1, "{b}");
    }
    for b in ["mod inner { use super::a; }", "use other::a;", "/// [`crate::a`]\n#[cfg(test)] use crate::a;"] {
        assert_eq!(count(b), 0, "{b}");
    }
}
