//! `COPY … FROM STDIN`. The other direction needs nothing: its data passes as rows do.

use super::state::Session;
use crate::{
    error::{Result, Stop, violation},
    message::HEADER_BYTES,
};

impl Session {
    /// Passes the client's data on, until its end or the server's error.
    pub(super) async fn copy_in(&mut self) -> Result {
        loop {
            let has_news = |session: &mut Self| !session.is_copying_in || session.can_take(HEADER_BYTES);
            self.wait(HEADER_BYTES, |session, _| has_news(session).then_some(())).await?;
            if !self.is_copying_in {
                return Ok(());
            }
            match self.take_header()? {
                tag @ (b'd' | b'c' | b'f') => {
                    let length = self.unread;
                    self.server().buffers.output.start(tag, &[], length);
                    self.is_copying_in = tag == b'd';
                    self.pass_rest(true).await?;
                }
                // Drivers send these before they know that a statement copies, and PostgreSQL ignores them.
                b'H' | b'S' => self.pass_rest(false).await?,
                b'X' => return Err(Stop::Closed),
                tag => return Err(violation(format!("unexpected message type {tag} during COPY from stdin"))),
            }
        }
    }
}
