//! What ends a run early.

use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use shale_tests::Value;

/// How long a snapshot may go on after its round, or the server take to come to rest.
const PATIENCE: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(5);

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

/// Tries a check until it passes, or patience runs out.
pub fn settle(mut check: impl FnMut() -> Outcome) -> Outcome {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        if check().is_ok() {
            return Ok(());
        }
        thread::sleep(PAUSE);
    }
    check()
}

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
