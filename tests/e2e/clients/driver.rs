//! Our end of the protocol in `tests/clients/README.md`.

use std::{fmt, process::Stdio, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdin, ChildStdout, Command},
    sync::Mutex,
};

use super::with_sqlx::Sqlx;

/// Why a request or a case did not succeed.
#[derive(Debug)]
pub enum Failure {
    /// The client's API has no such feature.
    Unsupported,
    Error {
        sqlstate: String,
        message: String,
    },
    /// A case got another answer than it expects.
    Wrong(String),
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Unsupported => write!(formatter, "unsupported"),
            Self::Error { sqlstate, message } => write!(formatter, "{sqlstate} {message}"),
            Self::Wrong(message) => write!(formatter, "{message}"),
        }
    }
}

pub type Answer = Result<String, Failure>;

enum Client {
    Program { _child: Box<Child>, requests: ChildStdin, answers: Lines<BufReader<ChildStdout>> },
    Sqlx(Sqlx),
}

struct State {
    client: Client,
    opened: usize,
    open: Vec<usize>,
}

pub struct Driver(Mutex<State>);

#[derive(Clone, Copy)]
pub struct Connection<'a> {
    driver: &'a Driver,
    number: usize,
}

impl Driver {
    pub fn program(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let requests = child.stdin.take().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap()).lines();
        Self::of(Client::Program { _child: Box::new(child), requests, answers })
    }

    pub fn sqlx() -> Self {
        Self::of(Client::Sqlx(Sqlx::default()))
    }

    fn of(client: Client) -> Self {
        Self(Mutex::new(State { client, opened: 0, open: Vec::new() }))
    }

    pub async fn connect(&self, url: &str, options: &str) -> Result<Connection<'_>, Failure> {
        let mut state = self.0.lock().await;
        state.opened += 1;
        let number = state.opened;
        state.client.ask(number, "connect", &[url, options]).await?;
        state.open.push(number);
        Ok(Connection { driver: self, number })
    }

    pub async fn close_all(&self) {
        let mut state = self.0.lock().await;
        while let Some(number) = state.open.pop() {
            // A case that failed may have left a transaction open, which some drivers would wait for.
            state.client.ask(number, "rollback", &[]).await.ok();
            state.client.ask(number, "close", &[]).await.ok();
        }
    }
}

impl Client {
    async fn ask(&mut self, number: usize, operation: &str, arguments: &[&str]) -> Answer {
        let request = [&[number.to_string().as_str(), operation], arguments].concat().join("\t");
        let exchange = async {
            let (requests, answers) = match self {
                Self::Sqlx(sqlx) => return sqlx.answer(number, operation, arguments).await,
                Self::Program { requests, answers, .. } => (requests, answers),
            };
            requests.write_all(format!("{request}\n").as_bytes()).await.unwrap();
            let line =
                answers.next_line().await.unwrap().unwrap_or_else(|| panic!("the driver ended at {request:.200}"));
            match line.splitn(3, '\t').collect::<Vec<_>>()[..] {
                ["ok", text] => Ok(text.into()),
                ["error", sqlstate, message] => Err(Failure::Error {
                    sqlstate: sqlstate.into(),
                    message: format!("{operation} {:.200}: {message}", arguments.join(" ")),
                }),
                ["unsupported"] => Err(Failure::Unsupported),
                _ => panic!("the answer to {request:.200} is {line}"),
            }
        };
        let answer = tokio::time::timeout(Duration::from_secs(60), exchange).await;
        answer.unwrap_or_else(|_| panic!("no answer to {request:.200}"))
    }
}

impl Connection<'_> {
    pub async fn ask(self, operation: &str, arguments: &[&str]) -> Answer {
        self.driver.0.lock().await.client.ask(self.number, operation, arguments).await
    }

    pub async fn query(self, sql: &str) -> Answer {
        self.ask("query", &[sql]).await
    }

    pub async fn begin(self) -> Answer {
        self.ask("begin", &[]).await
    }

    pub async fn commit(self) -> Answer {
        self.ask("commit", &[]).await
    }

    pub async fn rollback(self) -> Answer {
        self.ask("rollback", &[]).await
    }
}
