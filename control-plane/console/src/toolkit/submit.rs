//! Carries out a posted form.

use crate::record::Record;
use axum::{
    body::Body,
    http::{StatusCode, header},
};
use bytes::Bytes;
use chrono::NaiveDate;
use serde_json::{Value, json};
use tenantry_api_types::limits::parse_object;
use tenantry_server::{ApiError, Charge, Code, Error, ErrorKind, Result};

use super::{
    calls::{Call, Changed},
    form::{Field, Form, Kind, Then},
    frame::Problem,
    view::{Block, Card, Page},
    visit::Visit,
};
use crate::cell::{Tone, link_button};

const MAX_FORM_BYTES: usize = 6 << 20;
/// For one who is not signed in.
const MAX_OPEN_FORM_BYTES: usize = 16 << 10;
const MAX_VALUES: usize = 5000;
/// In one field.
const MAX_WORDS: usize = 50_000;

pub enum Done {
    Go {
        to: String,
        notice: String,
    },
    /// The page again, with this card below.
    Beside(Card),
    Instead(Page),
}

pub struct Filled {
    pub body: Value,
    pub file: Option<Upload>,
}

pub struct Upload {
    pub name: String,
    pub bytes: Bytes,
}

#[derive(Default)]
struct Posted {
    values: Vec<(String, String)>,
    file: Option<Upload>,
}

impl Posted {
    async fn read(visit: &Visit, body: Body) -> Result<Self> {
        let limit = if visit.operator().is_ok() { MAX_FORM_BYTES } else { MAX_OPEN_FORM_BYTES };
        let too_large = || {
            let message = format!("a form may have {} kB and {MAX_VALUES} values", limit >> 10);
            ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, Code::TooLarge, message).help("send less at a time")
        };
        // A file of short rows takes many times its size, and so do the calls that are made of it.
        let bytes = Charge::of(&visit.request.extensions).read(body, limit, |size| size.saturating_mul(200)).await;
        let bytes = bytes.map_err(|error| if error.is(Code::TooLarge) { too_large() } else { error })?;
        let mut posted = Self::default();
        let kind = visit.request.headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
        if let Some(boundary) = kind.and_then(|kind| multer::parse_boundary(kind).ok()) {
            let broken = |error| Error::invalid("bad_form", format!("the form did not arrive whole: {error}"));
            let mut parts = multer::Multipart::new(Body::from(bytes).into_data_stream(), boundary);
            while posted.values.len() <= MAX_VALUES
                && let Some(part) = parts.next_field().await.map_err(broken)?
            {
                let name = part.name().unwrap_or_default().to_owned();
                let file = part.file_name().map(str::to_owned);
                let value = match file {
                    Some(file) => posted
                        .file
                        .insert(Upload { name: file, bytes: part.bytes().await.map_err(broken)? })
                        .name
                        .clone(),
                    None => part.text().await.map_err(broken)?,
                };
                posted.values.push((name, value));
            }
        } else {
            posted.values.extend(form_urlencoded::parse(&bytes).into_owned().take(MAX_VALUES + 1));
        }
        if posted.values.len() > MAX_VALUES { Err(too_large()) } else { Ok(posted) }
    }

    fn all(&self, name: &str) -> Vec<String> {
        self.values.iter().filter(|(key, _)| key == name).map(|(_, value)| value.clone()).collect()
    }
}

impl Field {
    /// Null if it is to be left out.
    fn json(&self) -> Result<Value> {
        let given = self.values.first().map_or("", String::as_str);
        let text = if self.is_secret() { given } else { given.trim() };
        let bad = |rule: &str| Error::invalid("bad_field", format!("{}: {rule}", self.label));
        let words = || text.split([' ', ',', '\n', '\r', '\t']).filter(|word| !word.is_empty());
        Ok(match &self.kind {
            _ if text.is_empty() && self.is_required => return Err(bad("this is needed").into()),
            Kind::Check => json!(!text.is_empty()),
            Kind::Several(_) => json!(self.values),
            Kind::Words if words().nth(MAX_WORDS).is_some() => {
                return Err(bad(&format!("write at most {MAX_WORDS}")).into());
            }
            Kind::Words => words().collect(),
            _ if text.is_empty() => json!(self.is_clearable.then_some("")),
            Kind::Number => json!(text.parse::<u32>().map_err(|_| bad("write a whole number, 0 or more"))?),
            Kind::LastDay => {
                let day: NaiveDate = text.parse().map_err(|_| bad("write a day such as 2027-01-31"))?;
                json!(format!("{day}T23:59:59Z"))
            }
            Kind::Json => Value::Object(parse_object(text).map_err(|problem| bad(&problem))?),
            Kind::Line(..) | Kind::Lines | Kind::One(_) | Kind::File => json!(text),
        })
    }
}

impl Form {
    /// Keeps what was typed, so that a refusal loses none of it, and returns the call and its body.
    fn fill(&mut self, posted: &Posted) -> Result<(Option<Call>, Value)> {
        self.was_sent = true;
        let mut wanted = Vec::new();
        for field in &mut self.fields {
            let before = std::mem::replace(&mut field.values, posted.all(&field.name));
            wanted.push(!field.only_if_changed || field.is_required || before.concat() != field.values.concat());
        }
        if let Some(name) = self.confirmation.as_ref().filter(|name| posted.all("confirm").concat().trim() != *name) {
            return Err(Error::invalid("not_confirmed", format!("nothing was done: type {name} to confirm")).into());
        }
        let mut body = self.given.clone();
        for (field, _) in self.fields.iter().zip(wanted).filter(|(_, is_wanted)| *is_wanted) {
            let value = field.json()?;
            if !value.is_null() {
                *field.name.split('.').fold(&mut body, |place, key| &mut place[key]) = value;
            }
        }
        if let Some(reshape) = &self.reshape {
            reshape(&mut body);
        }
        let call = self
            .call
            .clone()
            .map(|call| call.complete(|name| take(&mut body, name).as_str().unwrap_or_default().to_owned()));
        Ok((call, body))
    }
}

/// Removes a field of a body.
pub fn take(body: &mut Value, name: &str) -> Value {
    body.as_object_mut().and_then(|fields| fields.remove(name)).unwrap_or_default()
}

pub async fn run(visit: &Visit, body: Body) -> Result<Done> {
    let posted = Posted::read(visit, body).await?;
    let (call, body, then, notice) = {
        let mut forms = visit.forms.lock();
        let id = posted.all("form").concat();
        let form = forms.iter_mut().find(|form| form.id == id).ok_or_else(|| match visit.session {
            Some(_) => Error::conflict("outdated", "nothing was done: this page no longer offers that")
                .help("it has changed since you opened it, or your powers do not cover it"),
            None => Error::new(ErrorKind::Unauthenticated, "signed_out", "nothing was done: your session has ended"),
        })?;
        let (call, body) = form.fill(&posted)?;
        (call, body, std::mem::replace(&mut form.then, Then::Stay), form.notice.clone())
    };
    let done = match (then, call) {
        (Then::Run(run), _) => run(visit, Filled { body, file: posted.file }).await,
        (then, Some(call)) => visit.change(&call, &body).await.map(|changed| follow(visit, changed, &then, notice)),
        (_, None) => Err(Error::internal("a form has nothing to do").into()),
    };
    if visit.operator().is_ok() {
        visit.console.recent.forget();
    }
    done
}

fn follow(visit: &Visit, changed: Changed, then: &Then, mut notice: String) -> Done {
    // These warnings say what a tenant's copy lacks. They are too long for a notice.
    if matches!(&changed, Changed::Done(result) if result["slug"].is_string() && result["warnings"].is_array()) {
        notice += " The copy lacks something: its job has the warnings.";
    }
    match (&changed, then) {
        (Changed::Job(job), _) => Done::Go {
            to: format!("/jobs/{}", job.text("id")),
            notice: "This takes a while. It goes on as this job, even if you leave.".to_owned(),
        },
        (Changed::Done(result), Then::Go(to)) => Done::Go { to: to(result), notice },
        (Changed::Done(result), Then::Reveal(field)) if let Some(secret) = result[*field].as_str() => {
            let card = Card::new(format!("Copy the {field} now"), "It is not shown again.")
                .with(Block::Code(secret.to_owned()))
                .with(Block::Text(link_button(visit.here(), "Done", Tone::Good)));
            Done::Instead(Page::new(notice, "").card(card))
        }
        (Changed::Done(_), _) => Done::Go { to: visit.here(), notice },
    }
}

impl Visit {
    /// Shows an error in the form that caused it, or else returns it for the top of the page.
    pub fn blame(&self, error: ApiError) -> Option<Problem> {
        let mut forms = self.forms.lock();
        let Some(form) = forms.iter_mut().find(|form| form.was_sent && (form.is_inline || form.has_dialog())) else {
            return Some(error.into());
        };
        form.problem = Some(error.into());
        None
    }
}
