//! The admin API's description, for reading.

use std::collections::BTreeMap;

use tenantry_server::{Code, Error, ErrorKind};

use super::parts::*;
use crate::cell::link;

struct Operation<'a> {
    route: String,
    about: &'a Value,
}

fn by_tag(description: &Value) -> BTreeMap<&str, Vec<Operation<'_>>> {
    let mut subjects = BTreeMap::<_, Vec<_>>::new();
    for (path, methods) in description["paths"].as_object().into_iter().flatten() {
        for (method, about) in methods.as_object().into_iter().flatten() {
            let route = format!("{} {path}", method.to_uppercase());
            subjects.entry(about["tags"][0].as_str().unwrap_or("other")).or_default().push(Operation { route, about });
        }
    }
    subjects
}

fn words(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn frame(visit: &Visit) -> Page {
    let tabs = by_tag(&visit.console.description).into_keys().map(|tag| (format!("/reference/{tag}"), sentence(tag)));
    Page { tabs: tabs.collect(), ..Page::new("API reference", "") }.action(link_button(
        "/v1/openapi.json",
        "OpenAPI document",
        Tone::Plain,
    ))
}

pub async fn index(visit: &Visit) -> Result<Page> {
    let example =
        "curl $TENANTRY_URL/v1/tenants -H \"Authorization: Bearer $TENANTRY_TOKEN\" -d '{\"slug\": \"acme\"}'";
    let forms = "A success is `{\"data\": …}`, and a failure `{\"error\": {\"code\", \"message\", \"details\"}}`. \
                 Work that takes over 30 seconds answers 202 with its job.";
    let subjects = by_tag(&visit.console.description);
    let rows = subjects.iter().flat_map(|(tag, operations)| {
        let row = move |operation: &Operation| {
            [
                code(&operation.route),
                prose(words(&operation.about["summary"])),
                link(format!("/reference/{tag}"), sentence(tag)),
            ]
        };
        operations.iter().map(row)
    });
    Ok(frame(visit)
        .card(Card::new("Calling it", forms).with(Block::Code(example.to_owned())))
        .card(Card::new("All routes", "").with(Block::table(["Route", "What it does", "Subject"], rows))))
}

pub async fn subject(visit: &Visit) -> Result<Page> {
    let description = &visit.console.description;
    let operations = by_tag(description).remove(visit.parameter("tag"));
    let operations =
        operations.ok_or_else(|| Error::new(ErrorKind::NotFound, Code::NotFound, "there is no such subject"))?;
    Ok(operations.iter().fold(frame(visit).under(link("/reference", "All routes")), |page, operation| {
        page.card(card(description, operation))
    }))
}

/// Follows references, and looks through "or null".
fn resolve<'a>(description: &'a Value, schema: &'a Value) -> &'a Value {
    let named = schema["$ref"].as_str().and_then(|pointer| description.pointer(pointer.strip_prefix('#')?));
    let inner = named.or_else(|| items(&schema["oneOf"]).iter().find(|choice| choice["type"] != "null"));
    inner.map_or(schema, |inner| resolve(description, inner))
}

fn type_name(description: &Value, schema: &Value) -> String {
    let schema = resolve(description, schema);
    let kind = schema["type"].as_str().or(schema["type"][0].as_str()).unwrap_or("object");
    match items(&schema["enum"]) {
        [] if kind == "array" => format!("list of {}", type_name(description, &schema["items"])),
        [] => schema["format"].as_str().filter(|_| kind == "string").unwrap_or(kind).to_owned(),
        choices => choices.iter().map(words).collect::<Vec<_>>().join(" | "),
    }
}

/// The fields of an object, or of the objects in a list.
fn fields(description: &Value, schema: &Value, place: &str) -> Vec<[Cell; 4]> {
    let schema = resolve(description, schema);
    if let Some(inner) =
        schema.get("items").or(schema["properties"].get("data").filter(|_| schema["properties"].get("id").is_none()))
    {
        return fields(description, inner, place);
    }
    let row = |(name, field): (&String, &Value)| {
        let is_required = place == "body" && items(&schema["required"]).iter().any(|required| required == name);
        let name = code(name) + note("required").when(is_required);
        [name, text(place), text(type_name(description, field)), prose(words(&field["description"]))]
    };
    let parts = items(&schema["allOf"]).iter().flat_map(|part| fields(description, part, place));
    parts.chain(schema["properties"].as_object().into_iter().flatten().map(row)).collect()
}

fn card(description: &Value, Operation { route, about }: &Operation) -> Card {
    let schema = |message: &'_ Value| message["content"]["application/json"]["schema"].clone();
    let parameters = items(&about["parameters"]).iter().map(|parameter| {
        let kind = text(type_name(description, &parameter["schema"]));
        [code(words(&parameter["name"])), text(words(&parameter["in"])), kind, prose(words(&parameter["description"]))]
    });
    let success = about["responses"].as_object().and_then(|answers| answers.values().next()).unwrap_or(&Value::Null);
    let rows: Vec<_> = parameters
        .chain(fields(description, &schema(&about["requestBody"]), "body"))
        .chain(fields(description, &schema(success), "answer"))
        .collect();
    let summary = [&about["summary"], &about["description"]].into_iter().filter_map(Value::as_str).collect::<Vec<_>>();
    Card::new(route, &summary.join(". "))
        .action(items(&about["x-powers"]).iter().map(|power| badge(words(power), Tone::Plain)).collect())
        .with((!rows.is_empty()).then(|| Block::table(["Name", "In", "Type", "Meaning"], rows)))
}
