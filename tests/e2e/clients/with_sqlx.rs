//! Carries out the requests of `tests/clients/README.md` with sqlx.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use sqlx::{
    AssertSqlSafe, Connection, Error, PgConnection, Row,
    postgres::{PgConnectOptions, PgListener, PgPoolOptions, PgRow},
};

use super::driver::{Answer, Failure};

#[derive(Debug, sqlx::Type)]
#[sqlx(type_name = "mood", rename_all = "lowercase")]
enum Mood {
    Glad,
    Sad,
}

struct Open {
    options: PgConnectOptions,
    connection: PgConnection,
    /// It has a connection of its own.
    listener: Option<PgListener>,
}

#[derive(Default)]
pub struct Sqlx(HashMap<usize, Open>);

impl Sqlx {
    pub async fn answer(&mut self, number: usize, operation: &str, arguments: &[&str]) -> Answer {
        let done = |()| String::new();
        let answer = match (operation, arguments) {
            ("batch" | "start", _) => return Err(Failure::Unsupported),
            ("connect", [url, options]) => {
                Open::new(url, options).await.map(|open| drop(self.0.insert(number, open))).map(done)
            }
            ("close", _) => self.0.remove(&number).unwrap().connection.close().await.map(done),
            _ => self.0.get_mut(&number).unwrap().answer(operation, arguments).await,
        };
        answer.map_err(|error| Failure::Error {
            sqlstate: error.as_database_error().and_then(|refusal| refusal.code()).unwrap_or_default().into(),
            message: format!("{operation}: {error}"),
        })
    }
}

impl Open {
    async fn new(url: &str, options: &str) -> Result<Self, Error> {
        let settings = options.split(' ').filter_map(|option| option.split_once('='));
        let options = url.parse::<PgConnectOptions>()?.options(settings);
        Ok(Self { connection: PgConnection::connect_with(&options).await?, options, listener: None })
    }

    async fn answer(&mut self, operation: &str, arguments: &[&str]) -> Result<String, Error> {
        let connection = &mut self.connection;
        let (&first, values) = arguments.split_first().unwrap_or((&"", &[]));
        let sql = AssertSqlSafe(first);
        match operation {
            "query" => return render(&sqlx::raw_sql(sql).fetch_all(connection).await?),
            "bind" | "prepared" => {
                let query = values.iter().fold(sqlx::query(sql), |query, value| query.bind(*value));
                return render(&query.persistent(operation == "prepared").fetch_all(connection).await?);
            }
            "typed" => {
                let query = sqlx::query(sql).bind(41).bind([0_u8, 255]).bind(None::<String>);
                return render(&query.fetch_all(connection).await?);
            }
            "enums" => {
                let query = sqlx::query_as(sql).bind(Mood::Glad).bind([Mood::Glad, Mood::Sad]);
                let (mood, moods): (Mood, Vec<Mood>) = query.fetch_one(connection).await?;
                return Ok(format!("{mood:?}|{moods:?}").to_lowercase().replace(',', ""));
            }
            // What `Transaction` sends. That borrows the connection, so it cannot be kept between requests.
            "begin" | "commit" | "rollback" => {
                sqlx::raw_sql(AssertSqlSafe(operation.to_uppercase())).execute(connection).await?;
            }
            "copy_in" => {
                let mut copy = connection.copy_in_raw(&format!("COPY {first} FROM STDIN")).await?;
                copy.send(values.join("\n").into_bytes()).await?;
                copy.finish().await?;
            }
            "copy_out" => {
                let rows = connection.copy_out_raw(&format!("COPY ({first}) TO STDOUT")).await?;
                let rows = rows.try_collect::<Vec<_>>().await?.concat();
                return Ok(String::from_utf8(rows).unwrap().trim_end().replace('\n', ","));
            }
            "listen" => {
                let pool = PgPoolOptions::new().max_connections(1).connect_lazy_with(self.options.clone());
                self.listener.insert(PgListener::connect_with(&pool).await?).listen(first).await?;
            }
            "notification" => return Ok(self.listener.as_mut().unwrap().recv().await?.payload().into()),
            _ => panic!("no operation {operation}"),
        }
        Ok(String::new())
    }
}

fn render(rows: &[PgRow]) -> Result<String, Error> {
    let cells = |row: &PgRow| {
        let cell = |index| row.try_get::<Option<String>, _>(index).map(Option::unwrap_or_default);
        Ok((0..row.len()).map(cell).collect::<Result<Vec<_>, Error>>()?.join("|"))
    };
    Ok(rows.iter().map(cells).collect::<Result<Vec<_>, Error>>()?.join(","))
}
