//! Where the files set each flag, for faults that show only once the server starts.

use std::collections::BTreeMap;

use super::directive::Directive;

const MAX_SHOWN: usize = 8;

/// For each flag, the `file:line` of every use since it was last on the command line.
#[derive(Clone, Debug, Default)]
pub struct Origins(BTreeMap<String, Vec<String>>);

impl Origins {
    pub(super) fn of(directives: &[Directive]) -> Self {
        let mut origins = BTreeMap::<_, Vec<_>>::new();
        for Directive { name, place, .. } in directives {
            match place {
                Some(place) => origins.entry(name.clone()).or_default().push(place.clone()),
                None => _ = origins.remove(name),
            }
        }
        Self(origins)
    }

    /// Adds the lines of each `--flag` that a message names.
    pub fn explain(&self, message: String) -> String {
        let words = || message.split(|it: char| !it.is_ascii_alphanumeric() && it != '-');
        let notes: Vec<_> = (self.0.iter())
            .filter(|(name, _)| words().any(|word| word.strip_prefix("--") == Some(name)))
            .map(|(name, places)| match places.len() {
                ..=MAX_SHOWN => format!("{name} is set at {}", places.join(", ")),
                count => format!("{name} is set {count} times, first at {}", places[0]),
            })
            .collect();
        if notes.is_empty() { message } else { format!("{message} ({})", notes.join("; ")) }
    }
}
