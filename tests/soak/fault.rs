//! What ends a run early.

use std::{fmt, io};

use shale_tests::Value;

pub type Outcome<T = ()> = Result<T, Fault>;

#[derive(Debug)]
pub enum Fault {
    /// A connection failed, which is no fault while the server is being stopped.
    Broken(String),
    Wrong(String),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Broken(error.to_string())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Broken(cause) => write!(f, "a connection broke: {cause}"),
            Self::Wrong(what) => f.write_str(what),
        }
    }
}

/// Returns a fault with the message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        match $condition {
            true => {}
            false => return Err($crate::fault::Fault::Wrong(format!($($message)+))),
        }
    };
}
pub(crate) use ensure;

pub fn items(reply: &Value) -> Outcome<&[Value]> {
    ensure!(matches!(reply, Value::List(..)), "{reply:?} came in place of a list");
    Ok(reply.items())
}

/// The number that a string holds, or none if its key is absent.
pub fn number(reply: &Value) -> Outcome<Option<i64>> {
    let number = reply.to_string().parse().ok();
    ensure!(number.is_some() || reply.is_null(), "{reply:?} came in place of a number");
    Ok(number)
}
