//! New tenants: one from a form, or many from a file.

use futures_util::{StreamExt, stream};
use serde_json::value::{RawValue, to_raw_value};
use tenantry_api_types::{
    list_file::ListFile,
    tenant_import::{COLUMNS, Checked, new_tenant},
    tenants::NewTenant,
};
use tenantry_server::{Charge, Data, Error};

use super::{clusters, parts::*, tenant};
use crate::{
    cell::{link, text},
    toolkit::calls,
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
    let clusters = clusters::all(visit).await?;
    let types = visit.all(call("GET /v1/types", &[])).await?;
    let settings = &visit.app().settings;
    let form = Form::new("Onboard", create(), "The tenant is onboarded.").primary().then(Then::Go(tenant::home)).ask([
        Field::line("slug", "Slug").required().hint(&format!("Its address is `slug.{}`.", settings.base_domain)),
        Field::line("name", "Name").hint("As people know it."),
        Field::email("owner", "First owner's email").hint("Someone new is invited by mail, if mail is set up."),
        Field::line("code", "Code").hint("Such as a customer number. People register with it."),
        Field::one_of("isolation", "Isolation", ISOLATIONS)
            .value(visit.app().fleet.server.fleet_settings().isolation.as_str())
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

/// As JSON without its empty fields, which in a long list would take most of the memory.
fn brief(tenant: NewTenant) -> Result<Box<RawValue>, String> {
    let mut fields = json!(tenant);
    if let Some(fields) = fields.as_object_mut() {
        fields.retain(|name, value| name != "branding" && !value.is_null());
    }
    to_raw_value(&fields).map_err(|error| error.to_string())
}

async fn import(visit: &Visit, form: Filled) -> Result<Done> {
    let upload = form.file.ok_or_else(|| Error::invalid("no_file", "choose a file"))?;
    let size = upload.bytes.len();
    let parser = move || {
        let mut file = ListFile::parse(upload.name, &upload.bytes, &COLUMNS);
        (file.warnings(), file.convert(|row| new_tenant(row).and_then(brief)), file)
    };
    let (warnings, (places, tenants), file) = Charge::of(&visit.request.extensions).parse(size, parser).await;
    // As untyped JSON, the verdicts on the longest list would take ten times the memory.
    let answer = visit.send(&call("POST /v1/import-checks", &[]), &tenants).await?;
    let verdicts = calls::json::<Data<Vec<Checked>>>(answer).await?.data;
    let problem = |(place, verdict): (_, &Checked)| Some((place, verdict.problem.clone()?));
    file.require_valid(places.into_iter().zip(&verdicts).filter_map(problem))?;
    let listed = tenants.len();
    let missing = tenants.into_iter().zip(verdicts).filter(|(_, verdict)| verdict.existing.is_none());
    let missing: Vec<_> = missing.map(|(tenant, _)| tenant).collect();
    tenantry_server::at_most(missing.len(), MAX_IMPORTED, "new tenants in a file here")
        .map_err(|error| error.help("split the file, or use `tenantry tenant import`"))?;
    let new = counted(missing.len() as i64, "tenant");
    let old = listed - missing.len();
    let warnings = warnings.join(". ");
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
