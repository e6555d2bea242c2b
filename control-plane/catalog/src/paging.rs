//! Which page of a list is asked for.

use std::str::FromStr;

use serde::Deserialize;
use tenantry_api_types::paging::{Meta, Page};
use utoipa::IntoParams;

use crate::error::{Error, Result};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// How many to return. 100 if absent.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<i64>,
    /// `meta.nextCursor` of the page before.
    pub cursor: Option<String>,
}

impl PageQuery {
    pub fn limited_to(self, limit: i64) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// How many rows to fetch: one more than a page, to learn whether another follows.
    pub fn fetch_limit(&self) -> Result<i64> {
        match self.limit.unwrap_or(100) {
            limit @ 1..=1000 => Ok(limit + 1),
            _ => Err(Error::invalid("bad_limit", "limit must be from 1 to 1000")),
        }
    }

    /// The cursor of a list in descending order of `position`, such as jobs or audit entries.
    pub fn position(&self) -> Result<i64> {
        self.cursor_or(i64::MAX)
    }

    pub fn cursor_or<T: FromStr>(&self, start: T) -> Result<T> {
        let cursor = self.cursor.as_deref().map_or(Ok(start), str::parse);
        cursor.map_err(|_| Error::invalid("bad_cursor", "cursor must be the nextCursor of an earlier page"))
    }

    /// Builds a page from rows that were fetched with the limit [`Self::fetch`].
    pub fn of<T>(&self, mut data: Vec<T>, cursor: impl Fn(&T) -> String) -> Page<T> {
        let has_more = self.fetch_limit().is_ok_and(|fetch| data.len() as i64 == fetch) && data.pop().is_some();
        Page { meta: Meta { next_cursor: data.last().filter(|_| has_more).map(cursor) }, data }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_page_that_another_follows_has_a_cursor() {
        let page = |rows: &[i32]| {
            let page = PageQuery { limit: Some(2), cursor: None }.of(rows.to_vec(), i32::to_string);
            (page.data, page.meta.next_cursor)
        };
        assert_eq!(page(&[1, 2, 3]), (vec![1, 2], Some("2".into())));
        assert_eq!(page(&[1, 2]), (vec![1, 2], None));
    }
}
