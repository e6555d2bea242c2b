//! A client of PostgreSQL's protocol that sends just the messages that a test names.

use tenantry_tenant_schema::{Login, Socket};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

/// The same URL at another `HOST:PORT`.
pub fn at(address: &str, url: &str) -> String {
    let (login, rest) = url.split_once('@').unwrap();
    format!("{login}@{address}/{}", rest.split_once('/').unwrap().1)
}

pub struct Raw {
    socket: Box<dyn Socket>,
    key: Vec<u8>,
}

fn message(tag: char, body: &[u8]) -> Vec<u8> {
    [&[tag as u8][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

/// `Q text`, `P name text`, `B portal statement values…`, `D Sname`, `C Pname`, `E portal rows`, `d data`, `f cause`,
/// or a letter alone. `-` is the empty name.
fn encode(line: &str) -> Vec<u8> {
    let (tag, rest) = (line.chars().next().unwrap(), line.get(2..).unwrap_or_default());
    let mut words = rest.split(' ');
    let mut name = || format!("{}\0", words.next().unwrap_or_default().trim_matches('-'));
    let body = match tag {
        'Q' | 'f' | 'D' | 'C' => format!("{rest}\0").into_bytes(),
        'P' => format!("{}{}\0\0\0", name(), rest.split_once(' ').map_or("", |(_, text)| text)).into_bytes(),
        'B' => {
            let mut body = format!("{}{}\0\0", name(), name()).into_bytes();
            body.extend((words.clone().count() as u16).to_be_bytes());
            body.extend(words.flat_map(|value| [&(value.len() as u32).to_be_bytes(), value.as_bytes()].concat()));
            [body, vec![0, 0]].concat()
        }
        'E' => [name().as_bytes(), &words.next().map_or(0, |rows| rows.parse::<u32>().unwrap()).to_be_bytes()].concat(),
        _ => rest.into(),
    };
    message(tag, &body)
}

impl Raw {
    pub async fn connect(url: &str) -> Self {
        Self::with(url, &[]).await.unwrap()
    }

    pub async fn with(url: &str, parameters: &[(&str, &str)]) -> Result<Self, String> {
        let (stream, _) = Login::parse(url).unwrap().open_stream(parameters).await.map_err(|it| it.to_string())?;
        let mut raw = Self { socket: Box::new(stream), key: Vec::new() };
        raw.until(b'Z').await;
        Ok(raw)
    }

    /// Messages as [`encode`] reads them, with ` | ` between.
    pub async fn send(&mut self, script: &str) {
        self.send_bytes(&script.split(" | ").flat_map(encode).collect::<Vec<_>>()).await;
    }

    pub async fn send_bytes(&mut self, bytes: &[u8]) {
        // A server that has closed shows in what is read next.
        let _ = self.socket.write_all(bytes).await;
        let _ = self.socket.flush().await;
    }

    /// Sends a script, and reads an answer for each `S` and `Q` in it.
    pub async fn run(&mut self, script: &str) -> String {
        self.send(script).await;
        let mut answers = Vec::new();
        for _ in script.split(" | ").filter(|line| line.starts_with(['S', 'Q'])) {
            answers.push(self.until(b'Z').await);
        }
        answers.join(" ")
    }

    /// The values of a query's rows, and its errors as `E:SQLSTATE`.
    pub async fn sql(&mut self, sql: &str) -> String {
        let answer = self.run(&format!("Q {sql}")).await;
        let kept =
            |word| str::strip_prefix(word, "D:").or((word.starts_with("E:") || word == "closed").then_some(word));
        answer.split(' ').filter_map(kept).collect::<Vec<_>>().join(" ")
    }

    /// What arrives up to a message of this type, one word a message, such as `1 2 D:a,b C:SELECT_1 E:42P01 Z:I`.
    pub async fn until(&mut self, last: u8) -> String {
        let mut words = Vec::new();
        loop {
            let next = tokio::time::timeout(std::time::Duration::from_secs(90), self.receive());
            let Some((tag, body)) = next.await.unwrap_or_else(|_| panic!("nothing has followed {words:?}")) else {
                words.push("closed".into());
                return words.join(" ");
            };
            let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim_end_matches(['\0', '\n']).replace(' ', "_");
            let detail = match tag {
                b'C' | b'Z' | b'd' => text(&body),
                b'S' => text(&body).replace('\0', "="),
                b'A' => text(&body[4..]).replace('\0', "="),
                b'E' | b'N' => text(body.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(b"C")).unwrap()),
                b'D' => {
                    let (mut rest, mut values) = (&body[2..], Vec::new());
                    while let Some((length, after)) = rest.split_first_chunk() {
                        let (value, after) = after.split_at(i32::from_be_bytes(*length).max(0) as usize);
                        values.push(text(value));
                        rest = after;
                    }
                    values.join(",")
                }
                _ => String::new(),
            };
            words.push(if detail.is_empty() && tag != b'D' {
                format!("{}", tag as char)
            } else {
                format!("{}:{detail}", tag as char)
            });
            if tag == b'K' {
                self.key = body;
            }
            if tag == last {
                return words.join(" ");
            }
        }
    }

    async fn receive(&mut self) -> Option<(u8, Vec<u8>)> {
        let tag = self.socket.read_u8().await.ok()?;
        let mut body = vec![0; self.socket.read_u32().await.ok()? as usize - 4];
        self.socket.read_exact(&mut body).await.ok()?;
        Some((tag, body))
    }

    /// Sends a cancel request to this address, and waits until it is closed.
    pub fn cancel_at(&self, address: &str) -> impl Future<Output = ()> + use<> {
        let request = [&(self.key.len() as u32 + 8).to_be_bytes()[..], &80877102u32.to_be_bytes(), &self.key].concat();
        let address = address.to_owned();
        async move {
            let mut socket = TcpStream::connect(address).await.unwrap();
            socket.write_all(&request).await.unwrap();
            let _ = socket.read_u8().await;
        }
    }
}
