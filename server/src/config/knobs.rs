//! The values of the directives that have no meaning here. Tools set them and read them back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use super::foreign::Foreign;
use crate::locks::lock;

/// The longest value that CONFIG SET may give one.
pub const MAX_KNOB_LEN: usize = 4 << 10;

#[derive(Clone, Debug, Default)]
pub struct Knobs(Arc<Mutex<State>>);

/// Both go by [`Foreign::names`].
#[derive(Debug, Default)]
struct State {
    values: BTreeMap<&'static str, String>,
    /// Those that the log has named.
    named: BTreeSet<&'static str>,
}

impl Knobs {
    /// Keeps the value if it is a knob's. Says whether the log should name the directive: the
    /// first time that it `is_ignored`.
    pub fn set(&self, foreign: Foreign, value: String, is_ignored: bool) -> bool {
        let mut state = lock(&self.0);
        if foreign.is_knob() {
            state.values.insert(foreign.names, value);
        }
        is_ignored && state.named.insert(foreign.names)
    }

    /// The names and values of all foreign directives that have a value.
    pub fn shown(&self) -> Vec<(&'static str, String)> {
        let state = lock(&self.0);
        let show = |it: Foreign| {
            let value = state.values.get(it.names).map(String::as_str).or(it.default);
            it.names.split('|').filter_map(move |name| Some((name, value?.to_owned())))
        };
        Foreign::all().flat_map(show).collect()
    }
}

pub fn warning_about(names: &[&str]) -> String {
    format!("ignored, since they have no meaning here: {}", names.join(", "))
}
