//! `member`: who belongs to a tenant, and what they may do there.

use serde_json::Value;
use tenantry_api_types::{
    people::{Member, MemberChange, MemberFilter, MemberStatus, Rank, SiteAccess},
    words::word,
};

use crate::{
    client::Client,
    flags::{flags, one_of},
    input::Confirmation,
    output::{Failure, Output, columns, table},
};

#[derive(clap::Args)]
pub struct Who {
    slug: String,
    email: String,
}

#[derive(clap::Args)]
pub struct Terms {
    /// A role, by name or code
    #[arg(long = "role", value_name = "NAME")]
    roles: Vec<String>,
    /// Also allow this, within the tenant's features
    #[arg(long = "grant", value_name = "PATTERN")]
    grants: Vec<String>,
    /// Forbid this, whatever else allows it
    #[arg(long = "deny", value_name = "PATTERN")]
    denials: Vec<String>,
    /// Making someone the owner makes the owner so far an admin [default: member]
    #[arg(long, value_parser = one_of::<Rank>())]
    rank: Option<Rank>,
    /// Their sites, each as SLUG[:standard|manager|admin][:default]
    #[arg(long = "site", value_name = "SITE")]
    sites: Option<Vec<SiteAccess>>,
    /// Take all of their sites away
    #[arg(long, conflicts_with = "sites")]
    no_sites: bool,
    /// Make this their primary tenant
    #[arg(long)]
    primary: bool,
}

impl Terms {
    fn change(self, status: Option<MemberStatus>) -> MemberChange {
        let Self { roles, grants, denials, rank, sites, no_sites, primary } = self;
        let sites = sites.or(no_sites.then(Vec::new));
        let is_about_more = rank.is_some() || sites.is_some() || status.is_some() || primary;
        let replaces = !is_about_more || [&roles, &grants, &denials].iter().any(|list| !list.is_empty());
        let [roles, grants, denials] = [roles, grants, denials].map(|list| replaces.then_some(list));
        MemberChange { rank, status, roles, grants, denials, sites, primary }
    }
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a user a member, or change a member
    ///
    /// --role, --grant and --deny together replace all three lists, and so does giving no flag at all. Other flags alone
    /// leave them as they are.
    Set {
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        terms: Terms,
        /// [default: approved]
        #[arg(long, value_parser = one_of::<MemberStatus>())]
        status: Option<MemberStatus>,
    },
    /// Invite someone by mail, whether or not they are a user yet
    ///
    /// It changes nobody who is a member already. With no flags, it sends an open invitation again.
    Invite {
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        terms: Terms,
    },
    /// Approve a member who has registered
    Approve(Who),
    /// List a tenant's members, or without one, all who wait for approval
    List {
        slug: Option<String>,
        #[command(flatten)]
        filter: MemberFilterFlags,
    },
    /// Say why a member has or lacks each permission, or one
    Why {
        #[command(flatten)]
        who: Who,
        permission: Option<String>,
    },
    /// Remove a member; their tokens for the tenant stop working
    Remove {
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

flags! {
    pub struct MemberFilterFlags for MemberFilter {
        /// Only members with this status
        #[arg(long, value_parser = one_of::<MemberStatus>())]
        status: Option<MemberStatus>,
        /// Only members whose email or name has this text
        #[arg(long, value_name = "TEXT", requires = "slug")]
        search: Option<String>,
    }
}

fn describe(members: &[Member]) -> String {
    let row = |member: &Member| {
        let overrides = member
            .grants
            .iter()
            .map(|grant| format!("+{grant}"))
            .chain(member.denials.iter().map(|denial| format!("-{denial}")));
        let site = |access: &SiteAccess| {
            format!("{}:{}{}", access.site, word(&access.level), if access.default { ":default" } else { "" })
        };
        let [overrides, sites] =
            [overrides.collect::<Vec<_>>(), member.sites.iter().map(site).collect()].map(|list| list.join(" "));
        [
            word(&member.tenant),
            word(&member.email),
            word(&member.name),
            word(&member.rank),
            word(&member.status),
            member.roles.join(", "),
            overrides,
            sites,
        ]
    };
    match members {
        [] => "Nobody.".into(),
        _ => {
            table(["TENANT", "EMAIL", "NAME", "RANK", "STATUS", "ROLES", "OVERRIDES", "SITES"], members.iter().map(row))
        }
    }
}

pub async fn run(command: Command, client: &Client, output: &Output) -> Result<(), Failure> {
    let set = |Who { slug, email }, change: MemberChange| client.put(&["tenants", &slug, "members", &email], &change);
    let request = match command {
        Command::Set { who, terms, status } => set(who, terms.change(status)),
        Command::Invite { who, terms } => {
            set(who, terms.change(Some(MemberStatus::Invited))).query(&[("onlyNew", true)])
        }
        Command::Approve(who) => {
            // Otherwise a mistyped slug would make them a member of another tenant.
            client
                .send(
                    client
                        .get(&["tenants", &who.slug, "members", &who.email, "permissions"])
                        .query(&[("permission", "users.view")]),
                )
                .await?;
            set(who, MemberChange { status: Some(MemberStatus::Approved), ..MemberChange::default() })
        }
        Command::List { slug, filter } => {
            let members: Vec<Member> = match slug {
                Some(slug) => client.list(&["tenants", &slug, "members"], &MemberFilter::from(filter), None).await?,
                None => client.data(client.get(&["waiting-members"])).await?,
            };
            output.show(&members[..], describe);
            return Ok(());
        }
        Command::Why { who: Who { slug, email }, permission } => {
            let request =
                client.get(&["tenants", &slug, "members", &email, "permissions"]).query(&[("permission", permission)]);
            output.show(&client.data::<Value>(request).await?, |reasons| {
                columns(reasons, &["permission", "allowed", "why"])
            });
            return Ok(());
        }
        Command::Remove { who: Who { slug, email }, confirmation } => {
            confirmation.ask(&format!("remove {email} from {slug}"), &email)?;
            let removed: Member = client.data(client.delete(&["tenants", &slug, "members", &email])).await?;
            output.show(&removed, |member| format!("Removed {} from {}.", member.email, member.tenant));
            return Ok(());
        }
    };
    output.show(&client.data::<Member>(request).await?, |member| describe(std::slice::from_ref(member)));
    Ok(())
}
