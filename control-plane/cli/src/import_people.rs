//! `user import`: users and memberships from one file, a row for each membership.

use std::path::Path;

use tenantry_api_types::{
    choice::Choice,
    list_file::{Columns, ListFile, Row},
    people::{Imported, MemberChange, MemberStatus, PeopleList, Person},
    words::{counted, word},
};

use crate::{
    client::Client,
    output::{Failure, Output, tell},
};

const COLUMNS: Columns = Columns {
    noun: "user",
    key: "email",
    others: &["id", "name", "phone", "tenant", "rank", "status", "roles", "grants", "denials", "sites"],
    aliases: &[
        ("e-mail", "email"),
        ("email address", "email"),
        ("full name", "name"),
        ("slug", "tenant"),
        ("role", "roles"),
        ("grant", "grants"),
        ("deny", "denials"),
        ("site", "sites"),
    ],
};

fn choice<T: Choice>(row: &mut Row, column: &str) -> Result<Option<T>, String> {
    let names = || T::ALL.iter().map(|(value, _)| word(value)).collect::<Vec<_>>();
    let parse =
        |text: String| T::named(&text).ok_or_else(|| format!("{text:?} is no {column}: write {}", names().join(", ")));
    row.take(column).map(parse).transpose()
}

fn person(mut row: Row, id: Option<String>) -> Result<Person, String> {
    let parse = |id: String| {
        id.parse().map_err(|_| format!("the id {:?} is no UUID: correct it, or leave it empty", format!("{id:.80}")))
    };
    let id = id.map(parse).transpose()?;
    let sites = row.words("sites").map(|sites| sites.iter().map(|site| site.parse()).collect()).transpose()?;
    let membership = MemberChange {
        rank: choice(&mut row, "rank")?,
        status: choice(&mut row, "status")?,
        // A role's name may hold spaces.
        roles: row.list("roles", &[]),
        grants: row.words("grants"),
        denials: row.words("denials"),
        sites,
        primary: false,
    };
    let [email, name, phone, tenant] = ["email", "name", "phone", "tenant"].map(|column| row.take(column));
    let MemberChange { rank, status, roles, grants, denials, sites, .. } = &membership;
    if tenant.is_none()
        && (rank.is_some()
            || status.is_some()
            || sites.is_some()
            || roles.as_ref().or(grants.as_ref()).or(denials.as_ref()).is_some())
    {
        return Err("describes a membership, but names no tenant".into());
    }
    Ok(Person { id, email: email.unwrap_or_default(), name, phone, tenant, membership })
}

pub async fn run(path: &Path, keep_ids: bool, dry_run: bool, client: &Client, output: &Output) -> Result<(), Failure> {
    let mut file = ListFile::read(path, &COLUMNS);
    file.warnings().iter().for_each(|warning| tell("warning", warning, None));
    let mut has_ids = false;
    let (places, people) = file.convert(|mut row| {
        let id = row.take("id");
        has_ids |= id.is_some();
        person(row, id.filter(|_| keep_ids))
    });
    if has_ids && !keep_ids {
        let help = "--keep-ids gives each user the UUID in it";
        tell("warning", format_args!("{}: the column \"id\" is left out", path.display()), Some(help));
    } else if keep_ids && !has_ids && !file.has_problems() {
        return Err(Failure::new("bad_file", format!("{} gives no id to keep", path.display()))
            .help("put the users' UUIDs in a column called id"));
    }
    let list = PeopleList { people, dry_run: dry_run || file.has_problems() };
    let imported: Imported = client.data(client.post(&["people-imports"], &list)).await?;
    file.require_valid(
        imported.problems.iter().filter_map(|(index, problem)| Some((*places.get(*index)?, problem.clone()))),
    )?;
    let users = counted(imported.users_added, "user");
    let members = counted(imported.members_added, "membership");
    let (added, changed) = if dry_run { ("Would add", "would get") } else { ("Added", "now have") };
    let invites = list.people.iter().any(|person| person.membership.status == Some(MemberStatus::Invited));
    let but =
        if invites { ", but for the status `invited`: a member keeps theirs, and gets no invitation" } else { "" };
    output.show(&imported, |_| {
        format!("{added} {users} and {members}. Any that existed {changed} the file's values{but}.")
    });
    Ok(())
}
