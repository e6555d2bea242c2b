//! Talks to the admin API.

use std::{marker::PhantomData, time::Duration};

use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tenantry_api_types::{error::ErrorReply, ids::JobId, jobs::Job, paging::Page, tenants::Tenant};
use tenantry_tenant_schema::Secret;
use url::Url;

use crate::{discovery::Connection, output::Failure};

pub struct Client {
    http: reqwest::Client,
    url: Url,
    token: Secret,
}

/// The answer to a request that may have started a job.
pub enum Answer<T> {
    Direct(T),
    /// It took long, and this job has since succeeded.
    AfterJob(Box<Job>),
}

impl Client {
    pub fn new(Connection { url, token }: Connection) -> Result<Self, Failure> {
        let url = Url::parse(&url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url =
            url.ok_or_else(|| Failure::new("bad_url", "TENANTRY_URL is not a URL such as http://127.0.0.1:7400"))?;
        let http = tenantry_router_core::client_for(url.as_str()).connect_timeout(Duration::from_secs(10));
        Ok(Self { http: http.build().map_err(|error| Failure::new("failed", error))?, url, token })
    }

    /// `path` is the segments after `/v1`, each of which stays one segment whatever is in it.
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.url.clone();
        // No name is empty or only dots, and such a segment would lead to another route.
        let segments = path.iter().map(|segment| if segment.trim_matches('.').is_empty() { " " } else { segment });
        url.path_segments_mut().expect("an http URL has a path").pop_if_empty().push("v1").extend(segments);
        self.http.request(method, url).bearer_auth(self.token.expose())
    }

    pub fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    pub fn get(&self, path: &[&str]) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    pub fn post(&self, path: &[&str], body: &impl Serialize) -> RequestBuilder {
        self.request(Method::POST, path).json(body)
    }

    pub fn put(&self, path: &[&str], body: &impl Serialize) -> RequestBuilder {
        self.request(Method::PUT, path).json(body)
    }

    pub fn delete(&self, path: &[&str]) -> RequestBuilder {
        self.request(Method::DELETE, path)
    }

    pub fn unreachable(&self, error: &reqwest::Error) -> Failure {
        let cause = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source()).last();
        let address = self.origin();
        let cause = cause.map(ToString::to_string).unwrap_or_default();
        if error.is_connect() || error.is_builder() {
            Failure::new("no_server", format!("cannot reach tenantry at {address}: {cause}"))
                .help("start it with `tenantry serve` or `tenantry dev`, or correct TENANTRY_URL")
        } else {
            Failure::new("no_server", format!("no usable answer from tenantry at {address}: {cause}"))
                .help("work that it has accepted goes on once it is back; `tenantry job list` shows it")
        }
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Failure> {
        let response = request.send().await.map_err(|error| self.unreachable(&error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        Err(match response.json::<ErrorReply>().await {
            Ok(reply) => Failure(reply.error.into()),
            Err(_) => Failure::new("no_server", format!("the server answered {status}"))
                .help("check that TENANTRY_URL is the admin listener"),
        })
    }

    async fn read<T: DeserializeOwned>(&self, response: Response) -> Result<T, Failure> {
        response.json().await.map_err(|error| self.unreachable(&error))
    }

    pub async fn data<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Failure> {
        self.body(self.send(request).await?).await
    }

    pub async fn body<T: DeserializeOwned>(&self, response: Response) -> Result<T, Failure> {
        Ok(self.read::<Data<T>>(response).await?.data)
    }

    /// Follows a list's pages, to its end or to `limit` items.
    pub async fn list<T: DeserializeOwned>(
        &self,
        path: &[&str],
        filter: &impl Serialize,
        limit: Option<usize>,
    ) -> Result<Vec<T>, Failure> {
        let mut items = Vec::new();
        let keep = |page| {
            items.extend(page);
            Ok(())
        };
        self.pages(path, filter, limit, keep).await.map(|()| items)
    }

    /// As [`Self::list`], a page at a time.
    pub async fn pages<T: DeserializeOwned>(
        &self,
        path: &[&str],
        filter: &impl Serialize,
        limit: Option<usize>,
        mut take: impl FnMut(Vec<T>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut left = limit.unwrap_or(usize::MAX);
        let mut cursor = None;
        while left > 0 {
            let request =
                self.get(path).query(filter).query(&[("limit", left.min(1000))]).query(&[("cursor", &cursor)]);
            let page: Page<T> = self.read(self.send(request).await?).await?;
            left = page.meta.next_cursor.as_ref().map_or(0, |_| left.saturating_sub(page.data.len()));
            cursor = page.meta.next_cursor;
            take(page.data)?;
        }
        Ok(())
    }

    /// An answer with one JSON value a line.
    pub async fn lines<T>(&self, request: RequestBuilder) -> Result<Lines<T>, Failure> {
        Ok(Lines { response: self.send(request).await?, unread: Vec::new(), of: PhantomData })
    }

    pub async fn wait_for_job(&self, id: JobId) -> Result<Job, Failure> {
        loop {
            let job: Job = self.data(self.get(&["jobs", &id.to_string()]).query(&[("waitMs", 30_000)])).await?;
            if job.is_settled() {
                return Ok(job);
            }
        }
    }

    /// Sends a request, and waits for the job that it starts.
    pub async fn complete<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<Answer<T>, Failure> {
        let response = self.send(request).await?;
        if response.status() != StatusCode::ACCEPTED {
            return Ok(Answer::Direct(self.read::<Data<T>>(response).await?.data));
        }
        let job = self.wait_for_job(self.read::<Data<Job>>(response).await?.data.id).await?;
        job.fault().map_or(Ok(Answer::AfterJob(job.into())), |fault| Err(fault.into()))
    }

    /// As [`Self::complete`], for a job whose result is its output.
    pub async fn job_output<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Failure> {
        match self.complete(request).await? {
            Answer::Direct(output) => Ok(output),
            Answer::AfterJob(job) => {
                serde_json::from_value(job.into_output()).map_err(|error| Failure::new("failed", error))
            }
        }
    }

    /// As [`Self::complete`], for a job on a tenant.
    pub async fn tenant(&self, request: RequestBuilder) -> Result<Tenant, Failure> {
        match self.complete(request).await? {
            Answer::Direct(tenant) => Ok(tenant),
            Answer::AfterJob(job) => {
                let tenant = self.data(self.get(&["tenants", &job.subject.unwrap_or_default().to_string()])).await?;
                Ok(Tenant { warnings: job.warnings, ..tenant })
            }
        }
    }
}

pub struct Lines<T> {
    response: Response,
    unread: Vec<u8>,
    of: PhantomData<T>,
}

impl<T: DeserializeOwned> Lines<T> {
    /// The lines that have arrived. `None` at the end, or where the answer breaks off.
    pub async fn next(&mut self) -> Option<Vec<T>> {
        let searched = self.unread.len();
        let chunk = self.response.chunk().await.ok()??;
        self.unread.extend_from_slice(&chunk);
        let whole = chunk.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| searched + end + 1);
        let lines = serde_json::Deserializer::from_slice(&self.unread[..whole]).into_iter().collect::<Result<_, _>>();
        self.unread.drain(..whole);
        lines.ok()
    }
}

#[derive(Deserialize)]
struct Data<T> {
    data: T,
}
