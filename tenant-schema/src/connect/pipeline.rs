use std::{collections::VecDeque, pin::pin};

use futures_util::TryStreamExt;
use tokio_postgres::{Client, SimpleQueryStream};

/// How many statements may be on their way at once.
const WINDOW: usize = 64;

/// Sends statements without waiting for each answer, and still knows which one failed, by the label it was sent with.
///
/// Statements after a failed one are sent too, so use it inside a transaction.
pub struct Pipeline<'a, L> {
    client: &'a Client,
    unanswered: VecDeque<(L, SimpleQueryStream)>,
}

impl<'a, L> Pipeline<'a, L> {
    pub fn new(client: &'a Client) -> Self {
        Self { client, unanswered: VecDeque::new() }
    }

    pub async fn send(&mut self, sql: &str, label: L) -> Result<(), (L, tokio_postgres::Error)> {
        self.await_answers(WINDOW).await?;
        match self.client.simple_query_raw(sql).await {
            Ok(answer) => self.unanswered.push_back((label, answer)),
            Err(error) => {
                self.flush().await?;
                return Err((label, error));
            }
        }
        Ok(())
    }

    /// Waits for every answer.
    pub async fn flush(&mut self) -> Result<(), (L, tokio_postgres::Error)> {
        self.await_answers(0).await
    }

    async fn await_answers(&mut self, keep: usize) -> Result<(), (L, tokio_postgres::Error)> {
        while self.unanswered.len() > keep
            && let Some((label, answer)) = self.unanswered.pop_front()
        {
            if let Err(error) = pin!(answer).try_for_each(|_| async { Ok(()) }).await {
                // An unread answer would stall the connection.
                self.unanswered.clear();
                return Err((label, error));
            }
        }
        Ok(())
    }
}
