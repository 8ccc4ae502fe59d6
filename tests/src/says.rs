//! What a value says to a person. For an error that includes its causes.

use std::error::Error;
use std::fmt::Display;
use std::ops::Deref;

use dtm_core::FullText;

/// Asserts that the value's text has each of the parts.
#[macro_export]
macro_rules! assert_says {
    ($value:expr, $($part:expr),+ $(,)?) => {{
        use $crate::says::Says as _;
        let text = (&&&$crate::says::Value(&$value)).says();
        $(assert!(text.contains(&*$part.to_string()), "{text:?} lacks {:?}", $part.to_string());)+
    }};
}

/// Picks, by autoref, the first of the implementations below that fits.
pub struct Value<'a, T: ?Sized>(pub &'a T);

pub trait Says {
    fn says(&self) -> String;
}

impl<T: Error + ?Sized> Says for &&Value<'_, T> {
    fn says(&self) -> String {
        self.0.full_text()
    }
}

impl<T: Deref<Target: Error>> Says for &Value<'_, T> {
    fn says(&self) -> String {
        (**self.0).full_text()
    }
}

impl<T: Display + ?Sized> Says for Value<'_, T> {
    fn says(&self) -> String {
        format!("{:#}", self.0)
    }
}
