//! New tenants: one from a form, or many from a file.

use futures_util::{StreamExt, stream};

use super::{clusters, parts::*, tenant};
use crate::{
    api::input,
    list_file::ListFile,
    tenants::import::{COLUMNS, new_tenant},
};

/// The browser waits for all of them.
const MAX_IMPORTED: usize = 500;
const PARALLEL: usize = 4;

pub fn create() -> Call {
    call("POST /v1/tenants", &[])
}

pub fn button(visit: &Visit) -> Cell {
    link_button("/onboard", "Onboard a tenant", Tone::Good).when(visit.may(&create()))
}

pub async fn one(visit: &Visit) -> Result<Page> {
    let (clusters, types) = (clusters::all(visit).await?, visit.all(call("GET /v1/types", &[])).await?);
    let settings = &visit.app().settings;
    let form = Form::new("Onboard", create(), "The tenant is onboarded.").primary().then(Then::Go(tenant::home)).ask([
        Field::line("slug", "Slug").required().hint(&format!("Its address is `slug.{}`.", settings.base_domain)),
        Field::line("name", "Name").hint("As people know it."),
        Field::email("owner", "First owner's email").hint("Someone new is invited by mail, if mail is set up."),
        Field::line("code", "Code").hint("Such as a customer number. People register with it."),
        Field::one_of("isolation", "Isolation", ISOLATIONS)
            .value(settings.isolation.as_str())
            .hint("A database is the stronger wall; a schema is the lighter."),
        Field::maybe_one_of("cluster", "Cluster", "The emptiest", column(items(&clusters), "name")),
        Field::line("region", "Region").hint("It then stays on clusters of that region."),
        Field::words("labels", "Labels", &[]).hint("Rollouts pick canaries by label."),
        Field::several_of("types", "Types", column(&types, "name")).hint("It gets their default features."),
        Field::check("pending", "Wait for approval", false).hint("Until then it has no storage and admits nobody."),
    ]);
    let page = Page::new("Onboard a tenant", "It gets its own storage, on the current release.");
    Ok(page.under(link("/tenants", "Tenants")).card(Card::default().with(visit.inline(form))))
}

pub async fn many(visit: &Visit) -> Result<Page> {
    let limit = format!("CSV or JSON, with at most {MAX_IMPORTED} new tenants. `tenantry tenant import` takes more.");
    let form = Form::new("Import", create(), "").primary().then(Then::Run(|visit, form| Box::pin(import(visit, form))));
    let form = form.ask([
        Field::new("file", "File", Kind::File).required().hint(&limit),
        Field::check("dryRun", "Only check the file", false),
    ]);
    let columns = format!("Only `{}` is needed. Others: `{}`.", COLUMNS.key, COLUMNS.others.join("`, `"));
    let example = "slug,name,isolation,owner\nacme,Acme,database,owner@acme.example\nglobex,Globex,schema,";
    Ok(Page::new("Import tenants", "The whole file is checked first. Tenants that exist already are left as they are.")
        .under(link("/tenants", "Tenants"))
        .card(Card::default().with(visit.inline(form)))
        .card(Card::new("Columns", &columns).with(Block::Code(example.to_owned()))))
}

async fn import(visit: &Visit, form: Filled) -> Result<Done> {
    let upload = form.file.ok_or_else(|| ApiError::invalid("no_file", "choose a file"))?;
    let mut file = ListFile::parse(upload.name, &upload.bytes, &COLUMNS);
    let (warnings, (places, tenants)) = (file.warnings(), file.convert(new_tenant));
    let (Changed::Done(verdicts) | Changed::Job(verdicts)) =
        visit.change(&call("POST /v1/import-checks", &[]), &json!(tenants)).await?;
    let verdicts = items(&verdicts);
    let problem = |(place, verdict): (_, &Value)| Some((place, verdict.field("problem").as_str()?.to_owned()));
    file.require_sound(places.into_iter().zip(verdicts).filter_map(problem))?;
    let missing = tenants.iter().zip(verdicts).filter(|(_, verdict)| !verdict.has("existing"));
    let missing: Vec<_> = missing.map(|(tenant, _)| json!(tenant)).collect();
    input::at_most(missing.len(), MAX_IMPORTED, "new tenants in a file here")
        .map_err(|error| error.help("split the file, or use `tenantry tenant import`"))?;
    let (new, old, warnings) =
        (counted(missing.len() as i64, "tenant"), tenants.len() - missing.len(), warnings.join(". "));
    if form.body.is("dryRun") {
        let verdict = Card::new("The file is sound", &format!("It would create {new}; {old} exist already."));
        return Ok(Done::Beside(verdict.with((!warnings.is_empty()).then(|| Block::Text(text(warnings))))));
    }
    let creations = stream::iter(missing).map(|new| async move { visit.change(&create(), &new).await });
    let results: Vec<_> = creations.buffered(PARALLEL).collect().await;
    let failed = results.iter().filter(|result| result.is_err()).count();
    if let Some(Err(error)) = results.into_iter().find(Result::is_err) {
        return Err(error.help(format!("{failed} of {new} failed: remove the cause, and import the same file again")));
    }
    Ok(Done::Go { to: "/tenants".to_owned(), notice: format!("Created {new}; {old} existed already. {warnings}") })
}
