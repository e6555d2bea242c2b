//! The framing of PostgreSQL's protocol, and the few messages whose content the gateway reads or writes.
//!
//! `postgres-protocol` and `pgwire` decode whole messages, and most of what passes here is never whole in memory.

use crate::sql::Argument;

pub(crate) const HEADER_BYTES: usize = 5;
/// Types from here on are a database's own, and have other ids in each tenant.
pub(crate) const FIRST_USER_TYPE: u32 = 16384;

/// A message's type and the length of its body, which is `None` if its length field is impossible.
pub(crate) fn header(input: &[u8]) -> Option<(u8, Option<usize>)> {
    let [tag, length @ ..] = *input.first_chunk::<HEADER_BYTES>()?;
    Some((tag, usize::try_from(i32::from_be_bytes(length)).ok().and_then(|length| length.checked_sub(4))))
}

/// The whole messages at the start of `input`, as types and bodies.
pub(crate) fn messages(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (tag, length) = header(input)?;
        let (body, rest) = input[HEADER_BYTES..].split_at_checked(length?)?;
        input = rest;
        Some((tag, body))
    })
}

/// Reads the fields of a body. Each method returns `None` past its end.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub(crate) fn text(&mut self) -> Option<&'a [u8]> {
        let text = self.bytes(memchr::memchr(0, self.0)?);
        self.bytes(1).and(text)
    }

    pub(crate) fn u16(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes(self.bytes(2)?.try_into().ok()?))
    }

    pub(crate) fn u32(&mut self) -> Option<u32> {
        Some(u32::from_be_bytes(self.bytes(4)?.try_into().ok()?))
    }

    /// A value with its length. The inner `None` is NULL.
    pub(crate) fn value(&mut self) -> Option<Option<&'a [u8]>> {
        match self.u32()? {
            u32::MAX => Some(None),
            length => self.bytes(length as usize).map(Some),
        }
    }

    /// The id of a type, or 0 for one that differs between tenants.
    pub(crate) fn shared_type(&mut self) -> Option<u32> {
        self.u32().map(|id| if id < FIRST_USER_TYPE { id } else { 0 })
    }
}

/// The fields of an error or a notice, by their types.
pub(crate) fn fields(body: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    body.split(|byte| *byte == 0).map_while(|field| field.split_first().map(|(kind, text)| (*kind, text)))
}

/// A `Bind`, or the start of a long one.
pub(crate) struct Bind<'a> {
    pub portal: &'a [u8],
    pub statement: &'a [u8],
    /// The formats and the values.
    pub rest: &'a [u8],
}

impl<'a> Bind<'a> {
    pub(crate) fn read(body: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(body);
        Some(Self { portal: reader.text()?, statement: reader.text()?, rest: reader.0 })
    }

    /// A reader at the first value, and how many there are.
    fn values(&self) -> Option<(Reader<'a>, u16)> {
        let mut reader = Reader(self.rest);
        let formats = reader.u16()?;
        reader.bytes(usize::from(formats) * 2)?;
        let count = reader.u16()?;
        Some((reader, count))
    }

    /// The argument with its parameter's value filled in. Text is the same in both formats.
    pub(crate) fn fill(&self, argument: &Argument) -> Option<Argument> {
        let Argument::Parameter(number) = *argument else { return Some(argument.clone()) };
        let (mut reader, _) = self.values().filter(|(_, count)| (1..=*count).contains(&number))?;
        for _ in 1..number {
            reader.value()?;
        }
        Some(reader.value()?.map_or(Argument::Null, |value| Argument::Text(String::from_utf8_lossy(value).into())))
    }

    /// How many formats it gives for the columns, and the first of them.
    pub(crate) fn result_formats(&self) -> Option<(u16, u16)> {
        let (mut reader, count) = self.values()?;
        for _ in 0..count {
            reader.value()?;
        }
        Some((reader.u16()?, reader.u16().unwrap_or_default()))
    }
}

/// Bytes on their way to a socket.
#[derive(Default)]
pub(crate) struct Output(pub Vec<u8>);

impl Output {
    /// The start of a message, of which `more` bytes are still to come.
    pub(crate) fn start(&mut self, tag: u8, parts: &[&[u8]], more: usize) {
        let length = 4 + more + parts.iter().map(|part| part.len()).sum::<usize>();
        self.0.push(tag);
        self.0.extend_from_slice(&(length as u32).to_be_bytes());
        parts.iter().for_each(|part| self.0.extend_from_slice(part));
    }

    pub(crate) fn message(&mut self, tag: u8, parts: &[&[u8]]) {
        self.start(tag, parts, 0);
    }

    /// An error or a notice.
    pub(crate) fn report<'a>(&mut self, tag: u8, fields: impl Iterator<Item = (u8, &'a [u8])>) {
        let body: Vec<u8> = fields.flat_map(|(kind, text)| [&[kind], text, b"\0"].concat()).collect();
        self.message(tag, &[&body, b"\0"]);
    }

    pub(crate) fn parameter_status(&mut self, name: &str, value: &[u8]) {
        self.message(b'S', &[name.as_bytes(), b"\0", value, b"\0"]);
    }

    pub(crate) fn command_complete(&mut self, tag: &str) {
        self.message(b'C', &[tag.as_bytes(), b"\0"]);
    }

    /// A `RowDescription` of one column of text.
    pub(crate) fn text_column(&mut self, name: &str, format: u16) {
        const NO_TABLE: [u8; 6] = [0; 6];
        const TEXT_OF_ANY_LENGTH: [u8; 10] = [0, 0, 0, 25, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];
        self.message(b'T', &[&[0, 1], name.as_bytes(), b"\0", &NO_TABLE, &TEXT_OF_ANY_LENGTH, &format.to_be_bytes()]);
    }

    pub(crate) fn text_row(&mut self, value: &str) {
        self.message(b'D', &[&[0, 1], &(value.len() as u32).to_be_bytes(), value.as_bytes()]);
    }

    /// A `Bind` to the unnamed portal, with values as text and results in binary.
    pub(crate) fn bind(&mut self, statement: &[u8], values: &[Option<&str>]) {
        let length = values.iter().map(|value| 4 + value.map_or(0, str::len)).sum::<usize>();
        self.start(b'B', &[b"\0", statement, b"\0\0\0", &(values.len() as u16).to_be_bytes()], length + 4);
        for value in values {
            self.0.extend_from_slice(&value.map_or(-1, |value| value.len() as i32).to_be_bytes());
            self.0.extend_from_slice(value.unwrap_or_default().as_bytes());
        }
        self.0.extend_from_slice(&[0, 1, 0, 1]);
    }
}
