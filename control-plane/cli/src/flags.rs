//! Turns flags into the API's requests, which know nothing of flags.

use clap::builder::{PossibleValue, PossibleValuesParser, Resettable, StyledStr, TypedValueParser};
use tenantry_api_types::{choice::Choice, words::word};

/// Declares flags that fill the fields of the same names in a request. The rest of it is as `..` says.
macro_rules! flags {
    (
        $(#[$attribute:meta])*
        pub struct $name:ident for $request:ident {
            $($(#[$meta:meta])* $field:ident: $kind:ty,)*
            $(..$rest:expr)?
        }
    ) => {
        #[derive(Clone, clap::Args)]
        $(#[$attribute])*
        pub struct $name {
            $($(#[$meta])* pub $field: $kind,)*
        }

        impl From<$name> for $request {
            fn from(flags: $name) -> Self {
                Self { $($field: flags.$field.into(),)* $(..$rest)? }
            }
        }
    };
}
pub(crate) use flags;

/// The parser of a flag that takes one of an enum's values.
pub fn one_of<T: Choice + Send + Sync>() -> impl TypedValueParser<Value = T> {
    let possible = |(value, meaning): &(T, &'static str)| {
        PossibleValue::new(&*word(value).leak())
            .help(Resettable::from((!meaning.is_empty()).then(|| StyledStr::from(*meaning))))
    };
    PossibleValuesParser::new(T::ALL.iter().map(possible)).map(|name| T::named(&name).expect("it is a possible value"))
}
