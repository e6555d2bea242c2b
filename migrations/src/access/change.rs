//! `GRANT`, `REVOKE` and `ALTER DEFAULT PRIVILEGES`, as the parser reads them.

use serde::Serialize;
use squawk_syntax::{SyntaxKind, SyntaxNode};
use tenantry_tenant_schema::sql::statements;

use super::names::{Kind, Name};
use crate::syntax;

/// The privileges that the application's login can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum Privilege {
    Select,
    Insert,
    Update,
    Delete,
    Usage,
    Execute,
}

use Privilege::{Delete, Execute, Insert, Select, Update, Usage};

impl Privilege {
    const ALL: [Self; 6] = [Select, Insert, Update, Delete, Usage, Execute];

    pub(super) fn of(kind: Kind) -> &'static [Self] {
        match kind {
            Kind::Table => &[Select, Insert, Update, Delete],
            Kind::Sequence => &[Select, Update, Usage],
            Kind::Function | Kind::Procedure => &[Execute],
            Kind::Schema => &[Usage],
        }
    }

    pub(super) fn word(self) -> String {
        format!("{self:?}").to_uppercase()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Scope {
    Named(Vec<Name>),
    /// `ON ALL … IN SCHEMA`: the objects that these schemas have now.
    Present(&'static [Kind], Vec<String>),
    /// Default privileges: objects created later in these schemas, or in any schema if none is listed.
    Future(&'static [Kind], Vec<String>),
    /// A database, a type, membership of a role and so on.
    Other,
}

#[derive(Debug)]
pub(super) struct Change {
    pub grants: bool,
    /// Each on the whole object, or on one column.
    pub privileges: Vec<(Privilege, Option<String>)>,
    pub on: Scope,
    pub roles: Vec<String>,
}

impl Change {
    pub(super) fn read(sql: &str) -> Option<Self> {
        syntax::tree(sql, |root| {
            let statement = root.first_child()?;
            let action = syntax::find(&statement, SyntaxKind::GRANT_DEFAULT_PRIVILEGES)
                .or_else(|| syntax::find(&statement, SyntaxKind::REVOKE_DEFAULT_PRIVILEGES))
                .unwrap_or_else(|| statement.clone());
            // The login never has the right to grant.
            let only_option = syntax::find(&action, SyntaxKind::GRANT_OPTION_FOR).is_some();
            Some(Self {
                grants: matches!(action.kind(), SyntaxKind::GRANT | SyntaxKind::GRANT_DEFAULT_PRIVILEGES),
                privileges: if only_option { Vec::new() } else { privileges(&action) },
                on: scope(&statement)?,
                roles: roles(&action),
            })
        })
    }
}

/// The name that a node ends with.
fn name(node: &SyntaxNode) -> Option<String> {
    let text = node.text().to_string();
    let words = statements(&text).next()?;
    words.name(words.positions().next_back()?).map(String::from)
}

fn names(list: Option<SyntaxNode>) -> Vec<String> {
    list.iter().flat_map(SyntaxNode::children).filter_map(|node| name(&node)).collect()
}

pub(super) fn roles(clause: &SyntaxNode) -> Vec<String> {
    names(clause.children().find(|node| node.kind() == SyntaxKind::ROLE_REF_LIST))
}

fn privileges(action: &SyntaxNode) -> Vec<(Privilege, Option<String>)> {
    let mut found = Vec::new();
    for node in action.descendants() {
        let word = node.first_token().map(|token| token.text().to_uppercase()).unwrap_or_default();
        let is_named = |privilege: &Privilege| match node.kind() {
            SyntaxKind::ALL_PRIVILEGES => true,
            SyntaxKind::REVOKE_COMMAND => privilege.word() == word,
            _ => false,
        };
        for privilege in Privilege::ALL.into_iter().filter(is_named) {
            match &names(syntax::find(&node, SyntaxKind::COLUMN_REF_LIST))[..] {
                [] => found.push((privilege, None)),
                _ if privilege > Update => {}
                columns => found.extend(columns.iter().map(|column| (privilege, Some(column.clone())))),
            }
        }
    }
    found
}

fn scope(statement: &SyntaxNode) -> Option<Scope> {
    const ROUTINES: &[Kind] = &[Kind::Function, Kind::Procedure];
    let future = |kinds| Scope::Future(kinds, names(syntax::find(statement, SyntaxKind::IN_SCHEMAS)));
    for node in statement.descendants() {
        let present = |kinds| Scope::Present(kinds, names(Some(node.clone())));
        let named = |kind: Kind| {
            let list = if kind.is_routine() { node.first_child()? } else { node.clone() };
            let read =
                |object: SyntaxNode| Some(Name::read(&statements(&object.text().to_string()).next()?, 0, kind)?.0);
            list.children().map(read).collect::<Option<_>>().map(Scope::Named)
        };
        return match node.kind() {
            SyntaxKind::PRIVILEGE_DEFAULT | SyntaxKind::PRIVILEGE_TABLE => named(Kind::Table),
            SyntaxKind::PRIVILEGE_SEQUENCE => named(Kind::Sequence),
            SyntaxKind::PRIVILEGE_FUNCTION | SyntaxKind::PRIVILEGE_ROUTINE => named(Kind::Function),
            SyntaxKind::PRIVILEGE_PROCEDURE => named(Kind::Procedure),
            SyntaxKind::PRIVILEGE_SCHEMA => named(Kind::Schema),
            SyntaxKind::PRIVILEGE_ALL_TABLES_IN_SCHEMA => Some(present(&[Kind::Table])),
            SyntaxKind::PRIVILEGE_ALL_SEQUENCES_IN_SCHEMA => Some(present(&[Kind::Sequence])),
            SyntaxKind::PRIVILEGE_ALL_FUNCTIONS_IN_SCHEMA => Some(present(&[Kind::Function])),
            SyntaxKind::PRIVILEGE_ALL_PROCEDURES_IN_SCHEMA => Some(present(&[Kind::Procedure])),
            SyntaxKind::PRIVILEGE_ALL_ROUTINES_IN_SCHEMA => Some(present(ROUTINES)),
            SyntaxKind::PRIVILEGE_TARGET_TABLES => Some(future(&[Kind::Table])),
            SyntaxKind::PRIVILEGE_TARGET_SEQUENCES => Some(future(&[Kind::Sequence])),
            SyntaxKind::PRIVILEGE_TARGET_FUNCTIONS | SyntaxKind::PRIVILEGE_TARGET_ROUTINES => Some(future(ROUTINES)),
            SyntaxKind::PRIVILEGE_TARGET_SCHEMAS => Some(future(&[Kind::Schema])),
            _ => continue,
        };
    }
    Some(Scope::Other)
}
